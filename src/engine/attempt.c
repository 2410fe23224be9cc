#include "engine/attempt.h"

#include "base/cpu.h"

#define WORKERS_AUTO_MAX 8u

void attempt_init(Attempt *a) {
    a->gate = GATE_INIT;
    /* More than there are processors, because a worker waits for its own writes. */
    a->n_workers = a->config->workers > 0 ? (unsigned) a->config->workers : MIN(cpu_count() + 2, WORKERS_AUTO_MAX);
    a->workers = pool_new(a->event, a->n_workers);
    /* The payload's hashes are serial, so whatever holds them up makes the update longer. */
    pool_set_background(a->workers);
    a->status_usec = now_usec();
}

void attempt_free(Attempt *a) {
    for (size_t i = 0; i < PAYLOADS_MAX; i++)
        cache_entry_unref(a->offers[i]);
    checkpointer_free(a->checkpointer);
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

static Metrics take_usage(void *userdata) {
    Attempt *a = userdata;

    attempt_set_status(a, a->status);

    Metrics usage = a->usage;
    a->usage = (Metrics){0};
    return usage;
}

void attempt_begin(Attempt *a) {
    a->checkpointer = checkpointer_new(a->event, a->slots, a->plan, take_usage, a);
}
