#pragma once

/* Hashes the targets as the medium has them, side by side. It begins only after the last write to any of them, because
 * a failing card can damage early blocks, or another partition's, while it writes later ones. */

#include "base/gate.h"
#include "base/pool.h"
#include "engine/plan.h"

typedef struct Readback Readback;

/* The targets must be synced. done is called once, from the loop, when nothing is left running. */
Readback *readback_new(sd_event *event, const Plan *plan, Gate *gate, uint64_t memory, JobDone done, void *userdata);
/* Only after done. */
void readback_free(Readback *r);

uint64_t readback_bytes_done(const Readback *r);
/* The first target that is not read to its end, or else the last. NULL if there is none. */
const Target *readback_current(const Readback *r);

/* After done has reported success: whether the target holds its image, or what postinstall had made of that. */
bool readback_is_right(const Readback *r, size_t target);
/* Likewise: its SHA-256. Where it is not right, this is known only for a target that was_written. */
Digest readback_digest(const Readback *r, size_t target);
