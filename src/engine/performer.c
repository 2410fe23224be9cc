#include "engine/performer.h"

#include <sys/queue.h>

#include "base/log.h"
#include "payload/apply.h"

/* Tasks between the oldest unfinished one and the newest. */
#define WINDOW_MAX 512
/* A checkpoint is due after any of these. The first bounds what an interruption costs. */
#define CHECKPOINT_RECEIVED (2 * MIB)
#define CHECKPOINT_WRITTEN (32 * MIB)
#define CHECKPOINT_USEC (1 * USEC_PER_SEC)
#define DAMAGE_REPORTS_MAX 8

typedef struct Task {
    Performer *performer;
    size_t index;
    uint8_t *data;
    uint64_t memory;
    PayloadHashes hashes; /* up to and including this task's data */
    bool finished, damaged;
    STAILQ_ENTRY(Task) in_window, in_ready;
} Task;

struct Performer {
    PerformerSpec spec;

    _Atomic(const Operation *) zeros;
    Pool *checker;
    PayloadHashes hashes; /* the checker's */

    STAILQ_HEAD(, Task) window, ready;
    size_t admitted, n_running, n_busy, n_damaged;
    Task *reading;
    uint64_t run_end;
    /* Data that is held, and what running operations need, have a share of the budget each. */
    uint64_t data_held, data_budget, work_held, work_budget;

    uint64_t unsaved_received, unsaved_written;
    Timer checkpoint;

    size_t failed_at; /* steps before it still run, so that the checkpoint gets as far as it can */
    Error error;
    bool closing;
};

static void pump(Performer *p);

static const Step *step_of(const Task *t) {
    return &t->performer->spec.steps[t->index];
}

static uint64_t bytes_written(const Performer *p, const Operation *op) {
    return extents_blocks(&op->target) * p->spec.payload->manifest->block_size;
}

static void fail(Performer *p, size_t index, const Error *error) {
    if (index >= p->failed_at)
        return;
    /* A step that was merely stopped does not hide the cause. */
    if (error->code != ERROR_CANCELLED || p->error.code == ERROR_NONE)
        p->error = *error;
    p->failed_at = index;
    if (p->reading)
        fetcher_cancel(p->spec.fetcher);
}

static int fail_step(const Step *step, Error *error) {

    return error_prefix(error, "partition %s, operation %zu (%s)", step->partition->name,
                        (size_t) (step->operation - step->partition->operations),
                        operation_type_name(step->operation->type));
}

static void release_data(Task *t) {
    if (t->data)
        t->performer->data_held -= step_of(t)->operation->data_size;
    free(TAKE_PTR(t->data));
}

static int task_apply(void *userdata, Error *error) {
    const Task *t = userdata;
    const Step *step = step_of(t);
    Attempt *a = t->performer->spec.attempt;
    const ApplyContext context = {
        .block_size = t->performer->spec.payload->manifest->block_size,
        .source = step->target->source,
        .target = step->target->device,
        .gate = &a->gate,
        .progress = step_takes_time(step) ? &a->bytes_written : NULL,
        .zeros = &t->performer->zeros,
        .unfit_formats = t->performer->spec.payload->unfit_formats,
    };

    if (step->need != NEED_ALL)
        return 0;
    if (step->target->distrust_source && operation_reads_source(step->operation))
        error_set(error, ERROR_SOURCE, "the running slot is not the image this delta was made from");
    else if (operation_apply(&context, step->operation, t->data, error) == 0)
        return 0;
    return fail_step(step, error);
}

static void task_on_applied(void *userdata, const Error *error) {
    Task *t = userdata;
    Performer *p = t->performer;

    p->n_busy--;
    p->n_running--;
    p->work_held -= t->memory;
    release_data(t);

    t->damaged = error && error->code == ERROR_SOURCE && p->spec.cursor && p->spec.payload->headers.fallback_url;
    if (t->damaged && ++p->n_damaged <= DAMAGE_REPORTS_MAX)
        log_warning("To be rebuilt from the full payload: %s.", error->message);
    t->finished = !error || t->damaged;
    if (!t->finished)
        fail(p, t->index, error);
    pump(p);
}

/* On a lane, because the payload's own hashes take the data in order. */
static int task_check(void *userdata, Error *error) {
    Task *t = userdata;
    Performer *p = t->performer;
    const Operation *op = step_of(t)->operation;

    if (gate_pass(&p->spec.attempt->gate, error) < 0 || operation_check_data(op, t->data, error) < 0)
        return fail_step(step_of(t), error);
    if (p->spec.cursor) {
        payload_hashes_update(&p->hashes, t->data, (size_t) op->data_size);
        t->hashes = p->hashes;
    }
    return 0;
}

static void task_on_checked(void *userdata, const Error *error) {
    Task *t = userdata;
    Performer *p = t->performer;

    p->n_busy--;
    if (error)
        fail(p, t->index, error);
    else
        STAILQ_INSERT_TAIL(&p->ready, t, in_ready);
    pump(p);
}

static void task_on_read(void *userdata, size_t got, const Error *failure) {
    Task *t = userdata;
    Performer *p = t->performer;
    const Operation *op = step_of(t)->operation;
    Error error;

    p->reading = NULL;
    if (!failure && got == op->data_size)
        pool_submit(p->checker, task_check, task_on_checked, t);
    else {
        if (!failure)
            probe_fail_short(&p->spec.payload->probe, p->spec.data_start + op->data_offset + got, &error);
        p->n_busy--;
        fail(p, t->index, failure ? failure : &error);
    }
    pump(p);
}

/* Where the data ends that follows on from this step's without a gap. */
static uint64_t find_run_end(const Performer *p, size_t index) {
    const Manifest *m = p->spec.payload->manifest;
    uint64_t end = p->spec.steps[index].operation->data_offset;

    for (; index < p->spec.n_steps; index++) {
        const Operation *op = p->spec.steps[index].operation;
        if (op->data_size > 0 && (op->data_offset != end || p->spec.steps[index].need == NEED_NOTHING))
            return end;
        end += op->data_size;
    }
    return end + (p->spec.cursor && end == m->signature_offset ? m->signature_size : 0);
}

static bool admit(Performer *p) {
    if (p->admitted >= MIN(p->spec.n_steps, p->failed_at) || p->admitted - *p->spec.next >= WINDOW_MAX)
        return false;

    const Step *step = &p->spec.steps[p->admitted];
    const Operation *op = step->operation;
    if (step_fetch_size(step) > 0 &&
        (p->reading || (p->data_held > 0 && p->data_held + op->data_size > p->data_budget)))
        return false;

    Task *t = NEW(Task, 1);
    *t = (Task){.performer = p, .index = p->admitted++, .finished = step->need == NEED_NOTHING};
    STAILQ_INSERT_TAIL(&p->window, t, in_window);
    if (t->finished)
        return true;
    if (op->data_size == 0) {
        STAILQ_INSERT_TAIL(&p->ready, t, in_ready);
        return true;
    }

    if (op->data_offset >= p->run_end)
        p->run_end = find_run_end(p, t->index);
    t->data = xmalloc((size_t) op->data_size);
    p->data_held += op->data_size;
    p->reading = t;
    p->n_busy++;
    fetcher_read(p->spec.fetcher, p->spec.data_start + op->data_offset, t->data, (size_t) op->data_size,
                 p->spec.data_start + p->run_end, task_on_read, t);
    return true;
}

static bool dispatch(Performer *p) {
    Attempt *a = p->spec.attempt;
    Task *t = STAILQ_FIRST(&p->ready);

    /* A few more than there are workers, so that none waits for the loop. */
    if (!t || p->n_running >= (size_t) a->n_workers + 2)
        return false;
    t->memory = operation_memory(step_of(t)->operation, t->data, p->spec.payload->manifest->block_size);
    if (p->n_running > 0 && p->work_held + t->memory > p->work_budget)
        return false;
    STAILQ_REMOVE_HEAD(&p->ready, in_ready);
    if (t->index < p->failed_at) {
        p->work_held += t->memory;
        p->n_running++;
        p->n_busy++;
        pool_submit(a->workers, task_apply, task_on_applied, t);
    }
    return true;
}

static void performer_on_checkpoint(void *userdata) {
    Performer *p = userdata;

    timer_stop(&p->checkpoint);
    p->unsaved_received = p->unsaved_written = 0;
    checkpointer_request(p->spec.attempt->checkpointer, NULL, NULL);
}

static bool retire(Performer *p) {
    Task *t = STAILQ_FIRST(&p->window);
    Cursor *cursor = p->spec.cursor;

    if (!t || !t->finished)
        return false;

    const Step *step = step_of(t);
    *p->spec.next = t->index + 1;
    if (cursor && step_fetch_size(step) > 0)
        cursor->hashes = t->hashes;
    else if (cursor && step->operation->data_size > 0)
        cursor->has_gaps = true;
    if (cursor && t->damaged)
        extents_append(&cursor->damaged, t->index, 1);
    p->spec.attempt->partition = step->target->config->name;

    p->unsaved_received += step_fetch_size(step);
    p->unsaved_written += step->need == NEED_ALL ? bytes_written(p, step->operation) : 0;
    /* While data waits for a worker, the link is not what is scarce, and each sync would slow the disk that is. */
    bool link_is_scarce = STAILQ_EMPTY(&p->ready);
    if ((link_is_scarce && p->unsaved_received >= CHECKPOINT_RECEIVED) || p->unsaved_written >= CHECKPOINT_WRITTEN)
        performer_on_checkpoint(p);
    else if (!timer_is_armed(&p->checkpoint))
        timer_arm(&p->checkpoint, CHECKPOINT_USEC);

    STAILQ_REMOVE_HEAD(&p->window, in_window);
    free(t);
    return true;
}

static void performer_on_closed(void *userdata, const Error *sync_error) {
    Performer *p = userdata;
    Error error = sync_error ? *sync_error : p->error;

    p->spec.done(p->spec.userdata, error.code != ERROR_NONE ? &error : NULL);
}

static void pump(Performer *p) {
    const Error *sync_error = checkpointer_error(p->spec.attempt->checkpointer);

    if (sync_error)
        fail(p, 0, sync_error);
    while (retire(p) || dispatch(p) || admit(p))
        continue;
    if (p->n_busy > 0 || p->closing)
        return;
    p->closing = true;
    timer_stop(&p->checkpoint);
    checkpointer_request(p->spec.attempt->checkpointer, performer_on_closed, p);
}

Performer *performer_new(const PerformerSpec *spec) {
    Performer *p = NEW(Performer, 1);
    Attempt *a = spec->attempt;

    /* The rest of the budget is slack for the heap. */
    *p = (Performer){
        .spec = *spec,
        .checker = pool_new(a->event, 1),
        .admitted = *spec->next,
        .data_budget = a->config->memory_budget / 6,
        .work_budget = a->config->memory_budget / 2,
        .failed_at = SIZE_MAX,
    };
    STAILQ_INIT(&p->window);
    STAILQ_INIT(&p->ready);
    timer_init(&p->checkpoint, a->event, performer_on_checkpoint, p);
    if (p->admitted < spec->n_steps)
        a->partition = spec->steps[p->admitted].target->config->name;
    if (spec->cursor)
        p->hashes = spec->cursor->hashes;
    pump(p);
    return p;
}

void performer_cancel(Performer *p) {
    if (!p->closing)
        fail(p, 0, &error_cancelled);
}

void performer_free(Performer *p) {
    if (!p)
        return;
    for (Task *t; (t = STAILQ_FIRST(&p->window)); free(t)) {
        STAILQ_REMOVE_HEAD(&p->window, in_window);
        release_data(t);
    }
    pool_free(p->checker);
    free(p);
}
