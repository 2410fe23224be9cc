#pragma once

/* Hashes the targets as the medium has them. It follows the writes, over what is settled and synced, because one
 * partition's hash is a serial job that would otherwise begin only after the last write. */

#include "base/gate.h"
#include "engine/plan.h"

typedef struct Readback Readback;

/* on_idle is called whenever it has caught up or failed. */
Readback *readback_new(sd_event *event, const Plan *plan, Gate *gate, uint64_t memory, Callback on_idle,
                       void *userdata);
/* It must be idle; cancel the gate to make it so. */
void readback_free(Readback *r);
bool readback_is_idle(const Readback *r);

/* The target's first bytes are final and synced. */
void readback_allow(Readback *r, size_t target, uint64_t bytes);
/* Forgets what was read of a target that will be written again. */
void readback_restart(Readback *r, size_t target);

uint64_t readback_bytes_done(const Readback *r);
/* The target being read, or NULL. */
const Target *readback_current(const Readback *r);
/* The first failure, or NULL. */
const Error *readback_error(const Readback *r);
/* While idle: true if the whole image was read and has this hash. */
bool readback_matches(const Readback *r, size_t target, const Digest *expected);
