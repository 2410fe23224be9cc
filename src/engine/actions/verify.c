/* Finishes the read-back and compares each partition with the manifest. */
#include "engine/action.h"
#include "engine/preflight.h"

typedef struct VerifyAction {
    Action action;
    bool reading;
    const Target *wrong;
} VerifyAction;

/* Tells a delta that was applied to the wrong source from a fault of the target. */
static int verify_explain(void *userdata, Error *error) {
    const VerifyAction *v = userdata;
    const Target *t = v->wrong;
    Attempt *a = v->action.attempt;

    if (t->source && t->payload && a->plan->kind == PLAN_INSTALL && preflight_check_old_image(t, &a->gate, error) < 0)
        return -1;
    return error_set(error, ERROR_TARGET_HASH, "partition %s, read back from %s, does not have the hash it should",
                     t->config->name, t->device->path);
}

/* Postinstall cannot mount a device that we hold. Closing one may wait for the disk. */
static int verify_release(void *userdata, _unused_ Error *error) {
    plan_close_devices(((Action *) userdata)->attempt->plan);
    return 0;
}

static void verify_on_change(Action *action) {
    VerifyAction *v = (VerifyAction *) action;
    Attempt *a = action->attempt;

    if (!v->reading || !readback_is_idle(a->readback))
        return;
    v->reading = false;
    if (readback_error(a->readback)) {
        a->discard = readback_error(a->readback)->code != ERROR_CANCELLED;
        action_complete(v, readback_error(a->readback));
        return;
    }

    for (size_t i = 0; i < a->plan->n_targets && !v->wrong; i++) {
        const Target *t = &a->plan->targets[i];
        Digest expected = t->payload ? t->image.hash : sha256_result(&t->copy_hash);

        if (!readback_matches(a->readback, i, &expected))
            v->wrong = t;
    }
    a->discard = v->wrong;
    pool_submit(a->workers, v->wrong ? verify_explain : verify_release, action_complete, v);
}

/* Each action that writes has ended with a checkpoint, so all is synced. */
static void verify_start(Action *action) {
    const Attempt *a = action->attempt;

    for (size_t i = 0; i < a->plan->n_targets; i++)
        readback_allow(a->readback, i, a->plan->targets[i].image.size);
    ((VerifyAction *) action)->reading = true;
    verify_on_change(action);
}

const ActionType action_verify = {
    .size = sizeof(VerifyAction),
    .status = STATUS_VERIFYING,
    .start = verify_start,
    .changed = verify_on_change,
    .progress = action_verify_progress,
};
