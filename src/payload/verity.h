#pragma once

/* The hash tree and the FEC that the device computes after a partition's operations, as numbered steps. */

#include "payload/apply.h"

/* The most memory that a step takes. */
#define VERITY_STEP_MEMORY (2 * MIB)

/* Part of manifest_check(), on which the functions below rely. */
int verity_check(const Partition *p, uint32_t block_size, Error *error);

/* 0 without verity. */
size_t verity_step_count(const Partition *p, uint32_t block_size);
/* Never decreases. Steps of one stage may run in parallel, once all earlier stages are written. */
size_t verity_step_stage(const Partition *p, uint32_t block_size, size_t step);
/* Reads and writes only c->target, and may be repeated. It passes c->gate and leaves c->progress alone. */
int verity_step_run(const ApplyContext *c, const Partition *p, size_t step, Error *error);
