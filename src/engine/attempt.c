#include "engine/attempt.h"

#include "engine/checkpoint.h"
#include "engine/record.h"

#define WORKERS_AUTO_MAX 8u

typedef struct Snapshot {
    Attempt *attempt;
    State progress;
    Metrics usage;
    uint64_t *settled;
    JobDone done;
    void *userdata;
} Snapshot;

void attempt_init(Attempt *a) {
    a->gate = GATE_INIT;
    /* More than there are processors, because a worker waits for its own writes. */
    a->n_workers = a->config->workers > 0 ? (unsigned) a->config->workers : MIN(cpu_count() + 2, WORKERS_AUTO_MAX);
    a->workers = pool_new(a->event, a->n_workers);
    a->status_usec = now_usec();
}

void attempt_free(Attempt *a) {
    for (size_t i = 0; i < PAYLOADS_MAX; i++)
        cache_entry_unref(a->offers[i]);
    readback_free(a->readback);
    pool_free(a->workers);
    plan_free(a->plan);
    free(a);
}

void attempt_set_status(Attempt *a, Status status) {
    static const Metric metrics[] = {
        [STATUS_UPDATE_AVAILABLE] = METRIC_PLAN_USEC,
        [STATUS_DOWNLOADING] = METRIC_DOWNLOAD_USEC,
        [STATUS_VERIFYING] = METRIC_VERIFY_USEC,
        [STATUS_FINALIZING] = METRIC_FINALIZE_USEC,
    };
    uint64_t now = now_usec();

    if (a->status >= STATUS_UPDATE_AVAILABLE && a->status <= STATUS_FINALIZING)
        a->usage.values[metrics[a->status]] += now - a->status_usec;
    a->status = status;
    a->status_usec = now;
}

Metrics attempt_take_usage(Attempt *a) {
    attempt_set_status(a, a->status);

    Metrics usage = a->usage;
    a->usage = (Metrics){0};
    return usage;
}

void attempt_start_readback(Attempt *a) {
    a->readback = readback_new(a->event, a->plan, &a->gate, a->config->memory_budget / 6, a->on_change, a->userdata);
}

static int checkpoint_run(Ledger *l, void *userdata, Error *error) {
    Snapshot *s = userdata;
    const Plan *plan = s->attempt->plan;

    metrics_add_all(&l->state, &s->usage);
    for (size_t i = 0; i < plan->n_targets; i++)
        if (device_sync(plan->targets[i].device, error) < 0)
            return -1;
    record_checkpoint(l, &s->progress);
    return 0;
}

static void checkpoint_start(Attempt *a);

static void checkpoint_on_done(void *userdata, const Error *error) {
    _cleanup_free_ Snapshot *s = userdata;
    Attempt *a = s->attempt;

    if (error)
        a->checkpoint.error = *error;
    for (size_t i = 0; a->checkpoint.error.code == ERROR_NONE && i < a->plan->n_targets; i++)
        readback_allow(a->readback, i, s->settled[i]);
    state_done(&s->progress);
    free(s->settled);

    a->checkpoint.running = false;
    if (a->checkpoint.wanted)
        checkpoint_start(a);
    if (s->done)
        s->done(s->userdata, a->checkpoint.error.code != ERROR_NONE ? &a->checkpoint.error : NULL);
}

static void checkpoint_start(Attempt *a) {
    Snapshot *s = NEW(Snapshot, 1);

    *s = (Snapshot){.attempt = a,
                    .settled = NEW(uint64_t, a->plan->n_targets),
                    .done = TAKE_PTR(a->checkpoint.done),
                    .userdata = a->checkpoint.userdata};
    a->checkpoint.running = true;
    a->checkpoint.wanted = false;
    if (a->checkpoint.error.code != ERROR_NONE) {
        ledger_submit_light(a->ledger, NULL, checkpoint_on_done, s);
        return;
    }
    s->usage = attempt_take_usage(a);
    checkpoint_store(a->plan, &s->progress);
    for (size_t i = 0; i < a->plan->n_targets; i++)
        s->settled[i] = target_settled(&a->plan->targets[i]);
    ledger_submit_light(a->ledger, checkpoint_run, checkpoint_on_done, s);
}

void attempt_checkpoint(Attempt *a, JobDone done, void *userdata) {
    if (done) {
        a->checkpoint.done = done;
        a->checkpoint.userdata = userdata;
    }
    a->checkpoint.wanted = true;
    if (!a->checkpoint.running)
        checkpoint_start(a);
}
