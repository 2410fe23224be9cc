#pragma once

/* The transactions of one attempt, from its admission to its end. */

#include "engine/ledger.h"
#include "engine/plan.h"

/* Claims the inactive slot, if the request may go ahead, and sets the plan's slots. */
int record_admit(Ledger *l, Plan *plan, Error *error);
/* After the pre-flight checks: restores the checkpoint, and for an install marks the target unbootable. */
int record_begin(Ledger *l, Plan *plan, Error *error);
/* Replaces the checkpoint. What it covers must have been synced. */
void record_checkpoint(Ledger *l, const State *progress);
/* Records the verified update, and switches to it if the plan says so. */
int record_finish(Ledger *l, const Plan *plan, Error *error);
/* The slot's contents are not what the checkpoint says. */
void record_discard(Ledger *l, const Plan *plan);
/* Releases the claim. result is NULL for success. */
void record_end(Ledger *l, const Plan *plan, const Error *result);

/* Logs when a server shows another TLS certificate than the last time. */
void record_certificate(Ledger *l, const char *origin, const char *fingerprint);
