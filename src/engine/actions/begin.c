/* The first change: marks the target unbootable, and makes the record one about this attempt. */
#include "engine/action.h"
#include "engine/transactions.h"

static int begin_run(Slots *s, void *userdata, Error *error) {
    const Action *action = userdata;

    return transaction_begin(s, action->attempt->plan, error);
}

static void begin_on_done(void *userdata, const Error *error) {
    Attempt *a = ((Action *) userdata)->attempt;

    if (!error)
        attempt_begin(a);
    action_complete(userdata, error);
}

static void begin_start(Action *action) {
    slots_submit(action->attempt->slots, begin_run, begin_on_done, action);
}

const ActionType action_begin = {
    .size = sizeof(Action),
    .status = STATUS_UPDATE_AVAILABLE,
    .start = begin_start,
};
