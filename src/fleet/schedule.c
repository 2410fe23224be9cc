#include "fleet/schedule.h"

#include <bsd/stdlib.h>
#include <fcntl.h>
#include <sys/stat.h>

#include "base/fileio.h"
#include "fleet/job.h"
#include "fleet/server.h"
#include "slots/directory.h"

#define VERDICT_RETRY_USEC (15 * USEC_PER_SEC)
#define BACK_OFF_MAX_USEC (USEC_PER_SEC * 4 * 60 * 60)
#define FIRST_MAX_USEC (USEC_PER_SEC * 5 * 60)

static uint64_t random_below(uint64_t limit) {
    return limit / 1000 * arc4random_uniform(1000);
}

Schedule schedule_new(const Config *config) {
    return (Schedule){.interval_usec =
                          server_interval(&(Server){.protocol = server_protocol(config), .config = config})};
}

uint64_t schedule_next(Schedule *s, const RoundResult *round, bool failed) {
    if (round->interval_usec > 0)
        s->interval_usec = round->interval_usec;
    s->failures = failed ? MIN(s->failures + 1, 20U) : 0;

    uint64_t delay = s->interval_usec, longest = MIN(8 * delay, MAX(delay, BACK_OFF_MAX_USEC));
    /* Just after a boot the network is often not up yet, and a roll-out waits for the verdict. */
    if (failed && round->owes_verdict)
        delay = MIN(MIN(delay, VERDICT_RETRY_USEC) << (s->failures - 1), longest);
    else if (failed)
        delay = MIN(delay << s->failures, longest);
    return delay - delay / 10 + random_below(delay / 5);
}

uint64_t schedule_first(const Schedule *s, const Config *config) {
    const Protocol *protocol = server_protocol(config);
    _cleanup_(job_done) Job job = {0};
    Error ignored;

    if (protocol->conclude && job_load(config, protocol->name, &job, &ignored) == 0 && job.id && !job.delivered)
        return 0;
    return random_below(MIN(s->interval_usec / 10, FIRST_MAX_USEC));
}

static void stamp(const Config *config, const char *name, uint64_t delay_usec) {
    _cleanup_free_ char *path = directory_path(config, name);
    _cleanup_close_ int fd = open(path, O_WRONLY | O_CREAT | O_NOFOLLOW | O_CLOEXEC, 0644);
    const struct timespec when = {.tv_sec = time(NULL) + (time_t) DIV_ROUND_UP(delay_usec, USEC_PER_SEC)};

    if (fd >= 0)
        futimens(fd, (struct timespec[]){when, when});
}

void schedule_note_contact(const Config *config) {
    stamp(config, "last-contact", 0);
}

void schedule_note_next(const Config *config, uint64_t delay_usec) {
    stamp(config, "next-contact", delay_usec);
}

static time_t read_stamp(const Config *config, const char *name) {
    _cleanup_free_ char *path = directory_path(config, name);
    struct stat st;

    return stat(path, &st) < 0 ? 0 : st.st_mtime;
}

Contacts schedule_read(const Config *config) {
    return (Contacts){read_stamp(config, "last-contact"), read_stamp(config, "next-contact")};
}
