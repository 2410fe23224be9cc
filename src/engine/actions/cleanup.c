/* After the reboot: waits until the slot on trial is marked good or given up, and reports which. */
#include "engine/action.h"

static void cleanup_check(Action *action) {
    const Summary *s = &action->attempt->ledger->summary;
    bool given_up = s->result == RESULT_NEED_REBOOT && s->boot.slots[s->boot.active] == SLOT_GOOD;
    Error error;

    if (s->result == RESULT_ON_TRIAL)
        return;
    error_set(&error, ERROR_ROLLED_BACK, "the last update %s rolled back", given_up ? "is about to be" : "was");
    action_complete(action, s->result == RESULT_ROLLED_BACK || given_up ? &error : NULL);
}

static void cleanup_terminate(Action *action) {
    action_complete(action, &error_cancelled);
}

const ActionType action_cleanup = {
    .size = sizeof(Action),
    .status = STATUS_CLEANUP,
    .start = cleanup_check,
    .changed = cleanup_check,
    .terminate = cleanup_terminate,
};
