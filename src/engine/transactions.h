#pragma once

/* What one attempt tells the slots, from its admission to its end. Each runs within a transaction. */

#include "engine/plan.h"
#include "slots/slots.h"

/* Claims the other slot, if the request may go ahead, and sets the plan's slots. */
int transaction_admit(Slots *s, Plan *plan, Error *error);
/* Once the metadata is read: whether this release is wanted at all, and whether it needs a download. */
int transaction_ask(Slots *s, Plan *plan, Error *error);
/* After the pre-flight checks: restores the checkpoint, and for an install marks the target unbootable. */
int transaction_begin(Slots *s, Plan *plan, Error *error);
/* Records the verified update, and switches to it if the plan says so. */
int transaction_finish(Slots *s, const Plan *plan, Error *error);
/* The slot's contents are not what the checkpoint says. */
void transaction_discard(Slots *s, const Plan *plan);
/* Gives up the old slot, so that the merge may begin. */
int transaction_merge(Slots *s, Plan *plan, Error *error);
/* Gives the room back. */
int transaction_merged(Slots *s, Error *error);
/* The running slot's snapshot must not be merged. Boots the old slot next, if that is still there. */
int transaction_leave_damaged(Slots *s, Error *error);
/* Releases the claim. result is NULL for success. */
void transaction_end(Slots *s, const Plan *plan, const Error *result);

/* Of the payloads of the installed update, or 0 if that is not known. */
uint64_t transaction_installed_size(const Slots *s);
/* Logs when a server shows another TLS certificate than the last time. */
void transaction_note_certificate(Slots *s, const char *origin, const char *fingerprint);
