#pragma once

/* An attempt's progress, as it is shown. */

#include "base/bus.h"
#include "base/macro.h"

/* What is shown of an attempt. */
typedef struct Progress {
    Status status;
    double fraction;
    uint64_t bytes_done, bytes_total;
    int64_t seconds_left; /* -1 when unknown */
    const char *partition;
} Progress;

/* Turns raw readings into progress that never runs backwards within a status, with an estimate of the time left. */
typedef struct Meter {
    Progress shown;
    uint64_t sampled_usec;
    double sampled_fraction;
    double gained, elapsed; /* sums that fade, whose ratio is the recent speed */
} Meter;

void meter_start(Meter *m, Status status);
void meter_update(Meter *m, const Progress *reading, uint64_t now_usec);
/* The time until the next update does not count. */
void meter_pause(Meter *m);
