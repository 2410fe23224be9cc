/* Computes the dm-verity hash trees and FEC that the payload leaves to the device. */
#include "payload/verity.h"
#include "engine/action.h"

/* Steps between two checkpoints. */
#define BATCH_MAX 64
/* For the progress figure: a step counts as reading back this much. */
#define STEP_WEIGHT (4 * MIB)

/* A batch is a run of steps of one stage. Its jobs take the next step until none is left. */
typedef struct VerityAction {
    Action action;
    Target *target;
    _Atomic size_t next;
    size_t end, n_jobs;
    Error error;
} VerityAction;

static int verity_run(void *userdata, Error *error) {
    VerityAction *v = userdata;
    const Target *t = v->target;
    const ApplyContext context = {
        .block_size = t->payload->manifest->block_size, .target = t->device, .gate = &v->action.attempt->gate};

    for (size_t step; (step = v->next++) < v->end;)
        if (verity_step_run(&context, t->partition, step, error) < 0)
            return error_wrap(error, ERROR_VERITY, "partition %s", t->config->name);
    return 0;
}

static void verity_next_batch(void *userdata, const Error *error);

static void verity_on_job(void *userdata, const Error *error) {
    VerityAction *v = userdata;

    if (error && v->error.code == ERROR_NONE)
        v->error = *error;
    if (--v->n_jobs > 0)
        return;
    if (v->error.code != ERROR_NONE) {
        action_complete(v, &v->error);
        return;
    }
    v->target->verity_next = v->end;
    checkpointer_request(v->action.attempt->checkpointer, verity_next_batch, v);
}

static void start_batch(VerityAction *v, Target *t) {
    Attempt *a = v->action.attempt;
    uint32_t block_size = t->payload->manifest->block_size;
    size_t stage = verity_step_stage(t->partition, block_size, t->verity_next);
    size_t limit = MIN(target_verity_steps(t), t->verity_next + BATCH_MAX);

    v->target = t;
    v->next = v->end = t->verity_next;
    while (v->end < limit && verity_step_stage(t->partition, block_size, v->end) == stage)
        v->end++;
    v->n_jobs = (size_t) MIN(a->n_workers, MAX(a->config->memory_budget / 2 / VERITY_STEP_MEMORY, 1));
    for (size_t i = 0; i < v->n_jobs; i++)
        pool_submit(a->workers, verity_run, verity_on_job, v);
}

static void verity_next_batch(void *userdata, const Error *error) {
    VerityAction *v = userdata;
    const Plan *plan = v->action.attempt->plan;

    for (size_t i = 0; !error && i < plan->n_targets; i++)
        if (plan->targets[i].verity_next < target_verity_steps(&plan->targets[i])) {
            start_batch(v, &plan->targets[i]);
            return;
        }
    action_complete(v, error);
}

static void verity_start(Action *action) {
    verity_next_batch(action, NULL);
}

void action_verify_progress(const Action *action, Progress *ret, uint64_t bytes_read) {
    const Plan *plan = action->attempt->plan;
    uint64_t steps_done = 0, steps = 0;

    ret->bytes_done = bytes_read;
    for (size_t i = 0; i < plan->n_targets; i++) {
        ret->bytes_total += plan->targets[i].image.size;
        steps_done += plan->targets[i].verity_next;
        steps += plan->kind == PLAN_INSTALL ? target_verity_steps(&plan->targets[i]) : plan->targets[i].verity_next;
    }
    ret->fraction =
        (double) (ret->bytes_done + steps_done * STEP_WEIGHT) / (double) MAX(ret->bytes_total + steps * STEP_WEIGHT, 1);
    ret->partition = action->attempt->partition;
}

static void verity_progress(const Action *action, Progress *ret) {
    action_verify_progress(action, ret, 0);
}

const ActionType action_verity = {
    .size = sizeof(VerityAction),
    .status = STATUS_VERIFYING,
    .start = verity_start,
    .progress = verity_progress,
};
