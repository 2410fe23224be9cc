#include "engine/meter.h"

#define MEMORY_SECONDS 10.0
#define ESTIMATE_MAX (365.0 * 86400)

void meter_start(Meter *m, Status status) {
    *m = (Meter){.shown = {.status = status, .seconds_left = -1, .partition = ""}};
}

void meter_update(Meter *m, const Progress *reading, uint64_t now_usec) {
    Progress *p = &m->shown;

    p->fraction = MAX(p->fraction, MIN(reading->fraction, 1));
    p->bytes_done = MAX(p->bytes_done, reading->bytes_done);
    /* It shrinks once a device knows what it has of an adaptive payload. */
    if (reading->bytes_total > 0)
        p->bytes_total = MAX(reading->bytes_total, p->bytes_done);
    if (reading->partition)
        p->partition = reading->partition;

    if (m->sampled_usec > 0) {
        double seconds = (double) (now_usec - m->sampled_usec) / (double) USEC_PER_SEC;
        double fade = MEMORY_SECONDS / (MEMORY_SECONDS + seconds);

        m->gained = m->gained * fade + p->fraction - m->sampled_fraction;
        m->elapsed = m->elapsed * fade + seconds;
        double left = m->gained > 0 ? (1 - p->fraction) * m->elapsed / m->gained : ESTIMATE_MAX;
        p->seconds_left = left < ESTIMATE_MAX ? (int64_t) (left + 0.5) : -1;
    }
    if (p->fraction >= 1)
        p->seconds_left = 0;
    m->sampled_usec = now_usec;
    m->sampled_fraction = p->fraction;
}

void meter_pause(Meter *m) {
    m->sampled_usec = 0;
}
