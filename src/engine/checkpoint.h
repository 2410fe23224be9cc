#pragma once

/* How far a plan has come, as keys of the state's GROUP_PROGRESS. Each is filed under the identity of its payload,
 * not its URL. */

#include "engine/plan.h"

void checkpoint_store(const Plan *plan, State *state);
/* The hashes of partitions that postinstall has changed. */
void checkpoint_store_altered(const Plan *plan, State *state);
/* Puts what checkpoint_store() made in place of the state's checkpoint. What it covers must have been synced. */
void checkpoint_replace(State *state, const State *progress);
/* Takes what applies to this plan and makes sense, and leaves the rest at the beginning. */
void checkpoint_restore(Plan *plan, const State *state);
/* Whether every operation of the plan's payloads has been applied. */
bool checkpoint_has_all_data(const Plan *plan, const State *s);
