#pragma once

/* A payload's operations as this device has to take them: each with its target, and with what is left to do. */

#include "engine/plan.h"

typedef enum Need {
    NEED_ALL,
    NEED_DATA,    /* the target is right already, but the data is read and checked all the same */
    NEED_NOTHING, /* the target is right already */
} Need;

typedef struct Step {
    const Operation *operation;
    const Partition *partition;
    Target *target;
    Need need;
} Step;

/* Every operation of the payload that has a target in the plan. The caller frees the array. */
Step *steps_list(const Plan *plan, const Payload *payload, size_t *ret_count);

/* Zeroing is nearly free, and would make the progress figure leap. */
bool step_takes_time(const Step *step);
/* Whether the pre-flight checks have left it to the fallback. */
bool step_is_distrusted(const Step *step);
/* The bytes of the payload that are read for it, and for several. */
uint64_t step_fetch_size(const Step *step);
uint64_t steps_fetch_size(const Step *steps, size_t n);

/* Makes the steps read the data that lies between two ranges, where it is at most gap_max bytes. */
void steps_close_gaps(Step *steps, size_t n, uint64_t gap_max);

/* Steps that are taken together: they have one target and one need, and their data has no gaps. */
typedef struct Run {
    const Step *steps;
    size_t n;
    uint64_t data_offset, data_size; /* of what is fetched */
    uint64_t size;                   /* of what their operations write */
} Run;

/* The first of the steps and, if it is small, as many small ones after it as keep the run's sizes within the limit. */
Run steps_take_run(const Step *steps, size_t n, uint32_t block_size, uint64_t limit);

/* Moves the payload's cursor past a run that starts at that index, with the hashes and the damage that it ended with.
 */
void cursor_advance(Payload *payload, size_t index, const Run *run, const PayloadHashes *hashes,
                    const Extents *damaged);
