/* The first changes: reserves the room, marks the target unbootable, and makes the record one about this attempt. */
#include "engine/action.h"
#include "engine/transactions.h"

/* After the transaction: a checkpoint that was about the targets' earlier contents must be gone by now. */
static int begin_targets(void *userdata, Error *error) {
    const Plan *plan = ((Action *) userdata)->attempt->plan;

    for (Target *t = plan->targets; plan->kind == PLAN_INSTALL && t < plan->targets + plan->n_targets; t++)
        if (storage_begin(&t->volume, t->device, error) < 0)
            return -1;
    return 0;
}

static int begin_run(Slots *s, void *userdata, Error *error) {
    const Action *action = userdata;

    return transaction_begin(s, action->attempt->plan, error);
}

static void begin_on_done(void *userdata, const Error *error) {
    Attempt *a = ((Action *) userdata)->attempt;

    if (error) {
        action_complete(userdata, error);
        return;
    }
    attempt_begin(a);
    pool_submit(a->workers, begin_targets, action_complete, userdata);
}

static int begin_reserve(void *userdata, Error *error) {
    Plan *plan = ((Action *) userdata)->attempt->plan;

    return plan->kind == PLAN_INSTALL ? plan_reserve(plan, error) : 0;
}

static void begin_on_reserved(void *userdata, const Error *error) {
    Action *action = userdata;

    if (error || action->terminated)
        action_complete(action, error);
    else
        slots_submit(action->attempt->slots, begin_run, begin_on_done, action);
}

static void begin_start(Action *action) {
    pool_submit(action->attempt->workers, begin_reserve, begin_on_reserved, action);
}

const ActionType action_begin = {
    .size = sizeof(Action),
    .status = STATUS_UPDATE_AVAILABLE,
    .start = begin_start,
};
