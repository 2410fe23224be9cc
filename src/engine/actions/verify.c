/* Reads each partition back and compares it with the manifest; and again after postinstall, which may have written
 * to it, to learn what a later activation has to find. */
#include <unistd.h>

#include "base/log.h"
#include "engine/action.h"
#include "engine/preflight.h"
#include "engine/readback.h"

typedef struct VerifyAction {
    Action action;
    Readback *readback;
    const Target *wrong;
} VerifyAction;

static void start_reading(VerifyAction *v, JobDone done) {
    Attempt *a = v->action.attempt;

    v->readback = readback_new(a->event, a->plan, &a->gate, a->config->memory_budget / 4, done, v);
}

/* Postinstall cannot mount a device that we hold. Closing one may wait for the disk. */
static int release(void *userdata, _unused_ Error *error) {
    Plan *plan = ((Action *) userdata)->attempt->plan;

    for (Target *t = plan->targets; t < plan->targets + plan->n_targets; t++)
        t->write_stamp = device_write_stamp(t->device);
    plan_close_devices(plan);
    return 0;
}

/* Tells a delta that was applied to the wrong source from a fault of the target. */
static int verify_explain(void *userdata, Error *error) {
    const VerifyAction *v = userdata;
    const Target *t = v->wrong;
    Attempt *a = v->action.attempt;

    if (t->source && t->payload && a->plan->kind == PLAN_INSTALL && preflight_check_old_image(t, &a->gate, error) < 0)
        return -1;
    return error_set(error, ERROR_TARGET_HASH, "partition %s, read back from %s, does not have the hash it should%s",
                     t->config->name, t->device->path,
                     a->plan->was_complete && t->partition && t->partition->postinstall
                         ? ", perhaps because a postinstall step wrote to it and did not finish"
                         : "");
}

static void verify_on_read(void *userdata, const Error *error) {
    VerifyAction *v = userdata;
    Attempt *a = v->action.attempt;

    if (error) {
        a->discard = error->code != ERROR_CANCELLED;
        action_complete(v, error);
        return;
    }
    for (size_t i = 0; i < a->plan->n_targets && !v->wrong; i++)
        if (!readback_is_right(v->readback, i))
            v->wrong = &a->plan->targets[i];
    a->discard = v->wrong;
    pool_submit(a->workers, v->wrong ? verify_explain : release, action_complete, v);
}

/* Each action that writes has ended with a checkpoint, so all is synced. */
static void verify_start(Action *action) {
    start_reading((VerifyAction *) action, verify_on_read);
}

static void verify_progress(const Action *action, Progress *ret) {
    const Readback *r = ((const VerifyAction *) action)->readback;

    action_verify_progress(action, ret, readback_bytes_done(r));
    if (readback_current(r))
        ret->partition = readback_current(r)->config->name;
}

static void verify_done(Action *action) {
    readback_free(((VerifyAction *) action)->readback);
}

const ActionType action_verify = {
    .size = sizeof(VerifyAction),
    .status = STATUS_VERIFYING,
    .start = verify_start,
    .progress = verify_progress,
    .done = verify_done,
};

static void settle_on_read(void *userdata, const Error *error) {
    VerifyAction *v = userdata;
    Attempt *a = v->action.attempt;

    if (error) {
        action_complete(v, error);
        return;
    }
    for (size_t i = 0; i < a->plan->n_targets; i++) {
        Target *t = &a->plan->targets[i];
        Digest expected = target_expected_hash(t);

        /* A change that nobody made is the medium's. */
        if (!readback_is_right(v->readback, i) && !t->was_written) {
            v->wrong = t;
            a->discard = true;
            pool_submit(a->workers, verify_explain, action_complete, v);
            return;
        }
        t->altered = readback_digest(v->readback, i);
        t->is_altered = !digest_equal(&t->altered, &expected);
        if (t->is_altered)
            log_warning("Postinstall has changed partition %s, so deltas will not fit slot %s.", t->config->name,
                        slot_name(a->plan->target_slot));
    }
    pool_submit(a->workers, release, action_complete, v);
}

static int settle_sync(void *userdata, Error *error) {
    Plan *plan = ((Action *) userdata)->attempt->plan;

    /* There is no telling where it wrote, and a kernel that it copied must be on the medium before the switch. */
    sync();
    for (Target *t = plan->targets; t < plan->targets + plan->n_targets; t++) {
        if (storage_open_installed(&t->volume, &t->device, error) < 0 || device_sync(t->device, error) < 0)
            return -1;
        t->was_written = t->write_stamp == 0 || t->write_stamp != device_write_stamp(t->device);
    }
    return 0;
}

static void settle_on_synced(void *userdata, const Error *error) {
    if (error)
        action_complete(userdata, error);
    else
        start_reading(userdata, settle_on_read);
}

static void settle_start(Action *action) {
    if (action->attempt->ran_postinstall)
        pool_submit(action->attempt->workers, settle_sync, settle_on_synced, action);
    else
        action_complete(action, NULL);
}

const ActionType action_settle = {
    .size = sizeof(VerifyAction),
    .status = STATUS_FINALIZING,
    .start = settle_start,
    .done = verify_done,
};
