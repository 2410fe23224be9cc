#include "engine/checkpointer.h"

#include "engine/checkpoint.h"

/* A checkpoint moves from being synced, to waiting, to being saved. A newer one replaces one that waits. */
struct Checkpointer {
    Slots *slots;
    const Plan *plan;
    TakeUsage take_usage;
    void *usage_userdata;

    Pool *lane;
    bool wanted, is_saving;
    State syncing, waiting, saving;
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
    const Plan *plan = ((Checkpointer *) userdata)->plan;

    for (size_t i = 0; i < plan->n_targets; i++)
        if (device_sync(plan->targets[i].device, error) < 0)
            return -1;
    return 0;
}

static void sync_on_done(void *userdata, const Error *error) {
    Checkpointer *c = userdata;

    if (error && c->error.code == ERROR_NONE)
        c->error = *error;
    if (c->error.code == ERROR_NONE)
        move_state(&c->waiting, &c->syncing);
    state_done(&c->syncing);
    advance(c);
}

static int save_run(Slots *s, void *userdata, _unused_ Error *error) {
    const Checkpointer *c = userdata;

    metrics_add_all(&s->state, &c->usage);
    checkpoint_replace(&s->state, &c->saving);
    return 0;
}

static void save_on_done(void *userdata, _unused_ const Error *error) {
    Checkpointer *c = userdata;

    c->is_saving = false;
    advance(c);
}

static void advance(Checkpointer *c) {
    if (c->wanted && pool_is_idle(c->lane)) {
        c->wanted = false;
        checkpoint_store(c->plan, &c->syncing);
        pool_submit(c->lane, sync_run, sync_on_done, c);
    }
    if (c->waiting.n_entries > 0 && !c->is_saving) {
        c->is_saving = true;
        c->usage = c->take_usage(c->usage_userdata);
        move_state(&c->saving, &c->waiting);
        slots_submit_light(c->slots, save_run, save_on_done, c);
    }
    if (pool_is_idle(c->lane) && !c->is_saving && c->done)
        TAKE_PTR(c->done)(c->userdata, checkpointer_error(c));
}

Checkpointer *checkpointer_new(sd_event *event, Slots *slots, const Plan *plan, TakeUsage take_usage, void *userdata) {
    Checkpointer *c = NEW(Checkpointer, 1);

    *c = (Checkpointer){
        .slots = slots, .plan = plan, .take_usage = take_usage, .usage_userdata = userdata, .lane = pool_new(event, 1)};
    return c;
}

void checkpointer_free(Checkpointer *c) {
    if (!c)
        return;
    pool_free(c->lane);
    state_done(&c->saving);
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
