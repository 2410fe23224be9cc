#pragma once

/* Questions about a payload or its metadata in a local file. They block, and change no slot. */

#include "base/gate.h"
#include "engine/plan.h"

/* plan holds the one payload, and its slots are set. */

/* Whether the payload would install, as far as can be told without its data. Reads every source block it needs. */
int query_applicable(const Config *config, Plan *plan, Gate *gate, Error *error);
/* Reserves the room that snapshots need. *ret_needed is 0 if all fits. Otherwise it is the total size of the images
 * that are too large for their partitions, or else of the snapshots. */
int query_allocate(const Config *config, Plan *plan, uint64_t *ret_needed, Error *error);

/* True for an error that says "this payload is sound, but not for this device as it is". */
bool query_error_is_answer(ErrorCode code);
