#pragma once

/* Takes checkpoints: syncs the targets, lets the read-back follow, and then saves how far the plan had come when
 * the sync began. Requests that come meanwhile are served together by the next round. */

#include "base/pool.h"

typedef struct Checkpointer Checkpointer;
struct Attempt;

Checkpointer *checkpointer_new(struct Attempt *attempt);
/* Every action that writes waits for a last checkpoint, so nothing is running by now. */
void checkpointer_free(Checkpointer *c);

/* done, if it is set, is called once everything asked for so far is saved. Only one caller at a time may wait. */
void checkpointer_request(Checkpointer *c, JobDone done, void *userdata);
/* The failure of a sync, or NULL. After one, nothing written before it can be trusted to be there. */
const Error *checkpointer_error(const Checkpointer *c);
