/* After the reboot: waits until the slot on trial is marked good or given up, and after any merge reports which. */
#include "engine/action.h"

static void await_check(Action *action) {
    const Summary *s = &action->attempt->slots->summary;

    if (s->result != RESULT_ON_TRIAL || s->merge_is_due)
        action_complete(action, NULL);
}

static void cleanup_check(Action *action) {
    const Summary *s = &action->attempt->slots->summary;
    bool given_up = s->leaving;
    Error error;

    if (s->result == RESULT_ON_TRIAL)
        return;
    if (s->result == RESULT_WRONG_VERSION) {
        error_advise(&error, ERROR_GENERIC, "see 'update-enginectl status'",
                     "the last update came up as another version");
        action_complete(action, &error);
        return;
    }
    error_set(&error, ERROR_ROLLED_BACK, "the last update %s rolled back", given_up ? "is about to be" : "was");
    action_complete(action, s->result == RESULT_ROLLED_BACK || given_up ? &error : NULL);
}

static void cleanup_terminate(Action *action) {
    action_complete(action, &error_cancelled);
}

const ActionType action_await = {
    .size = sizeof(Action),
    .status = STATUS_CLEANUP,
    .start = await_check,
    .changed = await_check,
    .terminate = cleanup_terminate,
};

const ActionType action_cleanup = {
    .size = sizeof(Action),
    .status = STATUS_CLEANUP,
    .start = cleanup_check,
    .changed = cleanup_check,
    .terminate = cleanup_terminate,
};
