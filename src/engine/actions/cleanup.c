/* After the reboot: waits until the slot on trial is marked good or given up, and after any merge reports which. */
#include "engine/action.h"

static void await_check(Action *action) {
    const Summary *s = &action->attempt->slots->summary;
    /* Behind an opaque bootloader, it may count as successful before this boot is marked good. */
    bool is_unmerged = snapshot_view(&s->snapshot, s->booted) == VIEW_STORE && s->result != RESULT_NEED_REBOOT;

    if (s->merge_is_due || (s->result != RESULT_ON_TRIAL && !is_unmerged))
        action_complete(action, NULL);
}

static void cleanup_check(Action *action) {
    const Summary *s = &action->attempt->slots->summary;
    bool given_up = s->leaving;
    Error error;

    /* After a merge there is no way back to wait for, and the other slot must be let go. */
    if (s->result == RESULT_ON_TRIAL && !action->attempt->plan->claimed)
        return;
    if (s->snapshot.phase == SNAPSHOT_SPENT) {
        error_advise(&error, ERROR_MERGE, "see the log", "the room of the snapshot cannot be given back");
        action_complete(action, &error);
        return;
    }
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
