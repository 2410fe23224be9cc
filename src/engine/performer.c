#include "engine/performer.h"

#include <stdatomic.h>
#include <sys/queue.h>

#include "base/io-buffer.h"
#include "base/log.h"
#include "payload/apply.h"
#include "payload/cipher.h"

/* Tasks between the oldest unfinished one and the newest. */
#define WINDOW_MAX 512
/* A checkpoint is due after any of these. The first bounds what an interruption costs. */
#define CHECKPOINT_RECEIVED (2 * MIB)
#define CHECKPOINT_WRITTEN (32 * MIB)
#define CHECKPOINT_USEC (1 * USEC_PER_SEC)
#define DAMAGE_REPORTS_MAX 8
/* A run is lost as a whole to an interruption, so it is also at most this fraction of what came before it. */
#define RUN_MAX (1 * MIB)
#define RUN_FRACTION 8
#define ZERO_AHEAD_MIN (8 * MIB)

/* A run of steps on its way: read, hashed on the lane, checked, decrypted, applied. */
typedef struct Task {
    Performer *performer;
    size_t index;
    Run run;
    uint8_t *data;
    uint64_t memory;
    PayloadHashes hashes; /* up to and including this task's data */
    Extents damaged;
    bool checked, finished;
    STAILQ_ENTRY(Task) in_window, in_queue;
} Task;

struct Performer {
    PerformerSpec spec;

    _Atomic(const Operation *) zeros;
    _Atomic size_t n_damaged;
    Pool *hasher;
    PayloadHashes hashes; /* the hasher's */

    STAILQ_HEAD(, Task) window, queue; /* all that are not retired, and those that have yet to be applied */
    size_t admitted, n_tasks, n_queued, n_running, n_busy;
    uint64_t admitted_size;
    Task *reading;
    Task *zeroing;    /* out of turn */
    size_t zeroed_to; /* no step before it is left for that */
    uint64_t range_end;
    /* Data that is held, and what running operations need, have a share of the budget each. */
    uint64_t data_held, data_budget, work_held, work_budget;

    uint64_t unsaved_received, unsaved_written;
    Timer checkpoint;

    size_t failed_at; /* steps before it still run, so that the checkpoint gets as far as it can */
    Error error;
    bool closing;
};

static void pump(Performer *p);

static uint8_t *data_of(const Task *t, const Step *step) {
    return step_fetch_size(step) > 0 ? t->data + (step->operation->data_offset - t->run.data_offset) : NULL;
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
        t->performer->data_held -= t->run.data_size;
    io_buffer_free(TAKE_PTR(t->data));
}

static void task_free(Task *t) {
    release_data(t);
    extents_done(&t->damaged);
    free(t);
}

static int apply_step(Task *t, const Step *step, ApplyContext *context, Error *error) {
    Performer *p = t->performer;

    context->progress = step_takes_time(step) ? &p->spec.attempt->bytes_written : NULL;
    if (step_is_distrusted(step))
        error_set(error, ERROR_SOURCE, "the running slot is not the image this delta was made from");
    else if (operation_apply(context, step->operation, data_of(t, step), error) == 0)
        return 0;
    fail_step(step, error);
    if (error->code != ERROR_SOURCE || !p->spec.moves_cursor || !p->spec.payload->headers.fallback_url)
        return -1;
    if (atomic_fetch_add(&p->n_damaged, 1) < DAMAGE_REPORTS_MAX)
        log_warning("To be rebuilt from the full payload: %s.", error->message);
    extents_append(&t->damaged, (size_t) (step - p->spec.steps), 1);
    return 0;
}

static int task_apply(void *userdata, Error *error) {
    Task *t = userdata;
    Performer *p = t->performer;
    const Step *first = t->run.steps, *end = first + t->run.n;
    _cleanup_(batch_done) Batch batch = {.source = first->target->source, .target = first->target->device};
    ApplyContext context = {
        .block_size = p->spec.payload->manifest->block_size,
        .source = batch.source,
        .target = batch.target,
        .gate = &p->spec.attempt->gate,
        .zeros = &p->zeros,
        .unfit_formats = p->spec.payload->unfit_formats,
        .batch = t->run.n > 1 ? &batch : NULL,
    };

    if (first->need != NEED_ALL)
        return 0;
    for (const Step *step = first; context.batch && step < end; step++)
        batch_expect(&batch, &step->operation->source, context.block_size);
    batch_prefetch(&batch);
    for (const Step *step = first; step < end; step++)
        if (apply_step(t, step, &context, error) < 0)
            return -1;
    return batch_flush(&batch, error) < 0 ? fail_step(end - 1, error) : 0;
}

static void task_on_applied(void *userdata, const Error *error) {
    Task *t = userdata;
    Performer *p = t->performer;

    p->n_busy--;
    p->n_running--;
    p->work_held -= t->memory;
    release_data(t);
    t->finished = !error;
    if (error)
        fail(p, t->index, error);
    pump(p);
}

/* After the lane, since this decrypts in place, and every hash is of the cipher text. */
static int task_check(void *userdata, Error *error) {
    Task *t = userdata;
    Performer *p = t->performer;

    for (const Step *step = t->run.steps; step < t->run.steps + t->run.n; step++)
        if (step_fetch_size(step) > 0 &&
            (gate_pass(&p->spec.attempt->gate, error) < 0 ||
             operation_check_data(step->operation, data_of(t, step), error) < 0 ||
             operation_decrypt(p->spec.payload->manifest, step->operation, data_of(t, step), error) < 0))
            return fail_step(step, error);
    return 0;
}

static void task_on_checked(void *userdata, const Error *error) {
    Task *t = userdata;
    Performer *p = t->performer;

    p->n_busy--;
    t->checked = !error;
    if (error)
        fail(p, t->index, error);
    pump(p);
}

/* On a lane, because the payload's own hashes take the data in order. They count only once the task retires. */
static int task_hash(void *userdata, _unused_ Error *error) {
    Task *t = userdata;
    Performer *p = t->performer;

    if (p->spec.moves_cursor)
        payload_hashes_update(&p->hashes, t->data, (size_t) t->run.data_size);
    t->hashes = p->hashes;
    return 0;
}

static void task_on_hashed(void *userdata, _unused_ const Error *error) {
    Task *t = userdata;

    pool_submit(t->performer->spec.attempt->workers, task_check, task_on_checked, t);
}

static void task_on_read(void *userdata, size_t got, const Error *failure) {
    Task *t = userdata;
    Performer *p = t->performer;
    Error error;

    p->reading = NULL;
    if (!failure && got == t->run.data_size)
        pool_submit(p->hasher, task_hash, task_on_hashed, t);
    else {
        if (!failure)
            probe_fail_short(&p->spec.payload->probe, p->spec.data_start + t->run.data_offset + got, &error);
        p->n_busy--;
        fail(p, t->index, failure ? failure : &error);
    }
    pump(p);
}

/* Where the data ends that follows on from this task's without a gap. */
static uint64_t find_range_end(const Performer *p, const Task *t) {
    const Manifest *m = p->spec.payload->manifest;
    uint64_t end = t->run.data_offset;

    for (size_t index = t->index; index < p->spec.n_steps; index++) {
        const Operation *op = p->spec.steps[index].operation;
        if (op->data_size > 0 && (op->data_offset != end || p->spec.steps[index].need == NEED_NOTHING))
            return end;
        end += op->data_size;
    }
    return end + (p->spec.moves_cursor && end == m->signature_offset ? m->signature_size : 0);
}

/* More than a task for each worker would only wait, and take memory. */
static bool has_room(const Performer *p, uint64_t data_size) {
    return !p->reading && (p->data_held == 0 ||
                           (p->data_held + data_size <= p->data_budget && p->n_queued <= p->spec.attempt->n_workers));
}

static bool admit(Performer *p) {
    size_t end = MIN(p->spec.n_steps, p->failed_at);

    if (p->admitted >= end || p->n_tasks >= WINDOW_MAX || (p->zeroing && p->zeroing->index == p->admitted))
        return false;

    Run run = steps_take_run(p->spec.steps + p->admitted, end - p->admitted, p->spec.payload->manifest->block_size,
                             MIN(MIN(p->admitted_size / RUN_FRACTION, p->data_budget / 2), RUN_MAX));
    if (run.data_size > 0 && !has_room(p, run.data_size))
        return false;

    Task *t = NEW(Task, 1);
    *t = (Task){.performer = p, .index = p->admitted, .run = run, .checked = run.data_size == 0};
    p->admitted += run.n;
    p->admitted_size += run.size;
    p->n_tasks++;
    STAILQ_INSERT_TAIL(&p->window, t, in_window);
    t->finished = run.steps->need == NEED_NOTHING;
    if (t->finished)
        return true;
    STAILQ_INSERT_TAIL(&p->queue, t, in_queue);
    p->n_queued++;
    if (run.data_size == 0)
        return true;

    if (run.data_offset >= p->range_end)
        p->range_end = find_range_end(p, t);
    t->data = io_buffer_new((size_t) run.data_size);
    p->data_held += run.data_size;
    p->reading = t;
    p->n_busy++;
    fetcher_read(p->spec.fetcher, p->spec.data_start + run.data_offset, t->data, (size_t) run.data_size,
                 p->spec.data_start + p->range_end, task_on_read, t);
    return true;
}

static uint64_t task_memory(const Task *t) {
    uint32_t block_size = t->performer->spec.payload->manifest->block_size;
    uint64_t most = 0;

    for (const Step *step = t->run.steps; step < t->run.steps + t->run.n; step++)
        most = MAX(most, operation_memory(step->operation, data_of(t, step), block_size));
    return most + (t->run.n > 1 ? BATCH_GATHER_MAX : 0);
}

/* In order, which is how flash likes to be written. */
static bool dispatch(Performer *p) {
    Attempt *a = p->spec.attempt;
    Task *t = STAILQ_FIRST(&p->queue);

    /* A few more than there are workers, so that none waits for the loop. */
    if (!t || !t->checked || t->index >= p->failed_at || p->n_running >= (size_t) a->n_workers + 2)
        return false;
    t->memory = task_memory(t);
    if (p->n_running > 0 && (p->work_held + t->memory > p->work_budget || t->run.steps->target->device->in_order))
        return false;
    STAILQ_REMOVE_HEAD(&p->queue, in_queue);
    p->n_queued--;
    p->work_held += t->memory;
    p->n_running++;
    p->n_busy++;
    pool_submit(a->workers, task_apply, task_on_applied, t);
    return true;
}

static void zeroing_on_done(void *userdata, const Error *error) {
    Task *t = userdata;
    Performer *p = t->performer;

    p->n_busy--;
    /* A failure is left for the step's own turn. */
    if (error)
        p->zeroed_to = p->spec.n_steps;
    else
        p->spec.steps[t->index].need = NEED_NOTHING;
    task_free(TAKE_PTR(p->zeroing));
    pump(p);
}

/* An image's free space lies at its end. The medium can zero that while the workers wait for the link or for memory. */
static void zero_ahead(Performer *p) {
    Attempt *a = p->spec.attempt;

    if (p->zeroing || p->n_running >= a->n_workers || p->failed_at != SIZE_MAX)
        return;
    for (p->zeroed_to = MAX(p->zeroed_to, p->admitted); p->zeroed_to < p->spec.n_steps && !p->zeroing; p->zeroed_to++) {
        const Step *step = &p->spec.steps[p->zeroed_to];
        Run run = steps_take_run(step, 1, p->spec.payload->manifest->block_size, 0);

        if (step_takes_time(step) || step->need != NEED_ALL || run.size < ZERO_AHEAD_MIN ||
            step->target->device->in_order)
            continue;
        p->zeroing = xmemdup(&(Task){.performer = p, .index = p->zeroed_to, .run = run}, sizeof(Task));
        p->n_busy++;
        pool_submit(a->workers, task_apply, zeroing_on_done, p->zeroing);
    }
}

static void performer_on_checkpoint(void *userdata) {
    Performer *p = userdata;

    timer_stop(&p->checkpoint);
    p->unsaved_received = p->unsaved_written = 0;
    checkpointer_request(p->spec.attempt->checkpointer, NULL, NULL);
}

static bool retire(Performer *p) {
    Task *t = STAILQ_FIRST(&p->window);

    if (!t || !t->finished)
        return false;

    *p->spec.next = t->index + t->run.n;
    if (p->spec.moves_cursor)
        cursor_advance(p->spec.payload, t->index, &t->run, &t->hashes, &t->damaged);
    p->spec.attempt->partition = t->run.steps->target->config->name;

    p->unsaved_received += t->run.data_size;
    p->unsaved_written += t->run.steps->need == NEED_ALL && step_takes_time(t->run.steps) ? t->run.size : 0;
    /* While data waits for a worker, the link is not what is scarce, and each sync would slow the disk that is. */
    bool link_is_scarce = STAILQ_EMPTY(&p->queue) || STAILQ_FIRST(&p->queue) == p->reading;
    if ((link_is_scarce && p->unsaved_received >= CHECKPOINT_RECEIVED) || p->unsaved_written >= CHECKPOINT_WRITTEN)
        performer_on_checkpoint(p);
    else if (!timer_is_armed(&p->checkpoint))
        timer_arm(&p->checkpoint, CHECKPOINT_USEC);

    STAILQ_REMOVE_HEAD(&p->window, in_window);
    p->n_tasks--;
    task_free(t);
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
    zero_ahead(p);
    if (p->n_busy > 0 || p->closing)
        return;
    p->closing = true;
    timer_stop(&p->checkpoint);
    checkpointer_request(p->spec.attempt->checkpointer, performer_on_closed, p);
}

Performer *performer_new(const PerformerSpec *spec) {
    Performer *p = NEW(Performer, 1);
    Attempt *a = spec->attempt;

    /* The rest of the budget is slack: buffers of all sizes leave gaps. */
    *p = (Performer){
        .spec = *spec,
        .hasher = pool_new(a->event, 1),
        .admitted = *spec->next,
        .data_budget = a->config->memory_budget / 8,
        .work_budget = a->config->memory_budget / 3,
        .failed_at = SIZE_MAX,
    };
    STAILQ_INIT(&p->window);
    STAILQ_INIT(&p->queue);
    timer_init(&p->checkpoint, a->event, performer_on_checkpoint, p);
    if (p->admitted < spec->n_steps)
        a->partition = spec->steps[p->admitted].target->config->name;
    if (spec->moves_cursor)
        p->hashes = spec->payload->cursor.hashes;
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
    for (Task *t; (t = STAILQ_FIRST(&p->window)); task_free(t))
        STAILQ_REMOVE_HEAD(&p->window, in_window);
    pool_free(p->hasher);
    free(p);
}
