#pragma once

/* How far a plan has come, as keys of the state's PROGRESS group. Each is filed under the identity of its payload,
 * not its URL. */

#include "engine/plan.h"

void checkpoint_store(const Plan *plan, State *state);
/* Takes what applies to this plan and makes sense, and leaves the rest at the beginning. */
void checkpoint_restore(Plan *plan, const State *state);
