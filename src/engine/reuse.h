#pragma once

/* Puts into the targets what the device already has of an adaptive payload, and marks those steps. It keeps no state:
 * after an interruption, what it had copied is simply found in place. */

#include "engine/attempt.h"
#include "engine/steps.h"

typedef enum ReuseMode {
    REUSE_SEARCH,   /* look through both slots, so as to fetch less */
    REUSE_IN_PLACE, /* an earlier attempt has done that, or fetching is cheaper */
    REUSE_READ_ALL, /* all the data is read anyway, so only writes can be spared */
} ReuseMode;

/* Steps of partitions without an index, or that are written in order, stay as they are. done is called from the
 * loop, and never from within this call. What was written is not yet synced. The attempt's gate suspends and cancels
 * it. */
void reuse_start(Attempt *a, const Payload *payload, Step *steps, size_t n_steps, ReuseMode mode, JobDone done,
                 void *userdata);
