#pragma once

/* Takes checkpoints: syncs the targets, and then saves how far the plan had come when the sync began. Requests that
 * come meanwhile are served together by the next round. */

#include "engine/plan.h"
#include "slots/slots.h"

typedef struct Checkpointer Checkpointer;

/* Returns what has been used since the last call, to be saved along with the checkpoint. */
typedef Metrics (*TakeUsage)(void *userdata);

Checkpointer *checkpointer_new(sd_event *event, Slots *slots, const Plan *plan, TakeUsage take_usage, void *userdata);
/* Every action that writes waits for a last checkpoint, so nothing is running by now. */
void checkpointer_free(Checkpointer *c);

/* done, if it is set, is called once everything asked for so far is saved. Only one caller at a time may wait. */
void checkpointer_request(Checkpointer *c, JobDone done, void *userdata);
/* The failure of a sync, or NULL. After one, nothing written before it can be trusted to be there. */
const Error *checkpointer_error(const Checkpointer *c);
