#include "engine/checkpointer.h"

#include "engine/attempt.h"
#include "engine/checkpoint.h"
#include "engine/record.h"

/* A checkpoint moves from being synced, to waiting, to being saved. A newer one replaces one that waits. */
struct Checkpointer {
    Attempt *attempt;
    Pool *lane;
    bool wanted, is_saving;
    State syncing, waiting, saving;
    uint64_t *settled; /* of each target, when the running sync began */
    Metrics usage;
    Error error;
    JobDone done;
    void *userdata;
};

static void advance(Checkpointer *c);

static void move_state(State *to, State *from) {
    state_done(to);
    *to = *from;
    *from = (State){0};
}

static int sync_run(void *userdata, Error *error) {
    const Plan *plan = ((Checkpointer *) userdata)->attempt->plan;

    for (size_t i = 0; i < plan->n_targets; i++)
        if (device_sync(plan->targets[i].device, error) < 0)
            return -1;
    return 0;
}

static void sync_on_done(void *userdata, const Error *error) {
    Checkpointer *c = userdata;

    if (error && c->error.code == ERROR_NONE)
        c->error = *error;
    if (c->error.code == ERROR_NONE) {
        for (size_t i = 0; i < c->attempt->plan->n_targets; i++)
            readback_allow(c->attempt->readback, i, c->settled[i]);
        move_state(&c->waiting, &c->syncing);
    }
    state_done(&c->syncing);
    advance(c);
}

static int save_run(Ledger *l, void *userdata, _unused_ Error *error) {
    const Checkpointer *c = userdata;

    metrics_add_all(&l->state, &c->usage);
    record_checkpoint(l, &c->saving);
    return 0;
}

static void save_on_done(void *userdata, _unused_ const Error *error) {
    Checkpointer *c = userdata;

    c->is_saving = false;
    advance(c);
}

static void advance(Checkpointer *c) {
    Attempt *a = c->attempt;

    if (c->wanted && pool_is_idle(c->lane)) {
        c->wanted = false;
        checkpoint_store(a->plan, &c->syncing);
        for (size_t i = 0; i < a->plan->n_targets; i++)
            c->settled[i] = target_settled(&a->plan->targets[i]);
        pool_submit(c->lane, sync_run, sync_on_done, c);
    }
    if (c->waiting.n_entries > 0 && !c->is_saving) {
        c->is_saving = true;
        c->usage = attempt_take_usage(a);
        move_state(&c->saving, &c->waiting);
        ledger_submit_light(a->ledger, save_run, save_on_done, c);
    }
    if (pool_is_idle(c->lane) && !c->is_saving && c->done)
        TAKE_PTR(c->done)(c->userdata, checkpointer_error(c));
}

Checkpointer *checkpointer_new(Attempt *attempt) {
    Checkpointer *c = NEW(Checkpointer, 1);

    c->attempt = attempt;
    c->lane = pool_new(attempt->event, 1);
    c->settled = NEW(uint64_t, attempt->plan->n_targets);
    return c;
}

void checkpointer_free(Checkpointer *c) {
    if (!c)
        return;
    pool_free(c->lane);
    state_done(&c->saving);
    free(c->settled);
    free(c);
}

void checkpointer_request(Checkpointer *c, JobDone done, void *userdata) {
    if (done) {
        c->done = done;
        c->userdata = userdata;
    }
    c->wanted = true;
    advance(c);
}

const Error *checkpointer_error(const Checkpointer *c) {
    return c->error.code != ERROR_NONE ? &c->error : NULL;
}
