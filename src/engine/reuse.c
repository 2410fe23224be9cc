#include "engine/reuse.h"

#include <stdatomic.h>

#include "base/log.h"
#include "engine/moves.h"
#include "payload/index.h"

/* A request costs a round trip, in which a slow link carries about this much. */
#define GAP_MAX (16 * KIB)
/* An earlier image is looked for in this many times the new one's size, however large its slot is. */
#define SEARCH_REACH 2
#define MEMORY_PER_JOB (2 * PIECE_SIZE_MAX)
/* For the progress figure: searching a chunk counts as much as writing this many bytes. */
#define WRITES_PER_CHUNK (FINDER_CHUNK / 4)

/* For each partition in turn. The running slot is searched first, since copying from it endangers nothing. Pieces are
 * moved within the target before anything else is written there. */
typedef enum Stage {
    STAGE_IN_PLACE,
    STAGE_SEARCH_RUNNING,
    STAGE_SEARCH_TARGET,
    STAGE_MOVE,
    STAGE_COPY,
    N_STAGES,
} Stage;

typedef struct Reuse {
    Attempt *attempt;
    const Payload *payload;
    Step *steps;
    size_t n_steps, next_step;
    ReuseMode mode;
    JobDone done;
    void *userdata;

    /* For the current partition. */
    Target *target;
    Device *running;
    Finder finder;
    size_t *moves;
    Stage stage;

    /* The jobs of a stage share out its items. */
    size_t n_items, n_jobs;
    _Atomic size_t next_item;
    Error error;
} Reuse;

static void next_partition(void *userdata, const Error *error);

static int run_item(Reuse *r, size_t item, Scratch *scratch, Error *error) {
    const Finder *f = &r->finder;

    switch (r->stage) {
    case STAGE_IN_PLACE:
        finder_check_in_place(f, &f->finds[item], scratch);
        return 0;
    case STAGE_SEARCH_RUNNING:
    case STAGE_SEARCH_TARGET:
        finder_search(f, r->stage == STAGE_SEARCH_RUNNING ? PLACE_RUNNING : PLACE_TARGET,
                      (uint64_t) item * FINDER_CHUNK, scratch);
        r->attempt->bytes_written += WRITES_PER_CHUNK;
        return 0;
    case STAGE_MOVE:
        return finder_copy(f, &f->finds[r->moves[item]], scratch, error);
    default:
        return f->finds[item].place == PLACE_RUNNING ? finder_copy(f, &f->finds[item], scratch, error) : 0;
    }
}

static int stage_run(void *userdata, Error *error) {
    Reuse *r = userdata;
    _cleanup_(scratch_done) Scratch scratch = scratch_make();

    for (size_t item; (item = atomic_fetch_add(&r->next_item, 1)) < r->n_items;)
        if (gate_pass(&r->attempt->gate, error) < 0 || run_item(r, item, &scratch, error) < 0) {
            r->next_item = r->n_items;
            return error_prefix(error, "partition %s", r->target->config->name);
        }
    return 0;
}

static size_t count_chunks(Reuse *r, uint64_t slot_size) {
    uint64_t size = MIN(slot_size, SEARCH_REACH * r->target->image.size);

    return r->mode == REUSE_SEARCH && finder_begin_search(&r->finder) ? (size_t) DIV_ROUND_UP(size, FINDER_CHUNK) : 0;
}

static int stage_prepare(void *userdata, _unused_ Error *error) {
    Reuse *r = userdata;

    if (r->stage == STAGE_SEARCH_RUNNING)
        r->n_items = count_chunks(r, r->running ? r->running->size : 0);
    else if (r->stage == STAGE_SEARCH_TARGET)
        r->n_items = count_chunks(r, r->finder.context.target->size);
    else if (r->stage == STAGE_MOVE)
        r->moves = moves_order(&r->finder, &r->n_items);
    else
        r->n_items = r->finder.n_finds;
    r->next_item = 0;
    return 0;
}

static int partition_close(void *userdata, _unused_ Error *error) {
    Reuse *r = userdata;

    for (const Find *find = r->finder.finds; find < r->finder.finds + r->finder.n_finds; find++)
        if (find->place == PLACE_RIGHT)
            find->step->need = r->mode == REUSE_READ_ALL ? NEED_DATA : NEED_NOTHING;
    free(r->finder.finds);
    free(TAKE_PTR(r->moves));
    sieve_done(&r->finder.sieve);
    device_free(TAKE_PTR(r->running));
    return 0;
}

static void stage_on_job_done(void *userdata, const Error *error);

static void stage_on_prepared(void *userdata, _unused_ const Error *error) {
    Reuse *r = userdata;
    Attempt *a = r->attempt;
    size_t affordable = (size_t) MAX(MIN(a->config->memory_budget / MEMORY_PER_JOB, a->n_workers), 1);

    if (r->stage == STAGE_SEARCH_RUNNING || r->stage == STAGE_SEARCH_TARGET)
        a->bytes_to_write += r->n_items * WRITES_PER_CHUNK;
    r->n_jobs = r->stage == STAGE_MOVE ? 1 : affordable;
    for (size_t i = 0; i < r->n_jobs; i++)
        pool_submit(a->workers, stage_run, stage_on_job_done, r);
}

static void start_stage(void *userdata, _unused_ const Error *error) {
    Reuse *r = userdata;

    if (r->stage == N_STAGES || r->error.code != ERROR_NONE)
        pool_submit(r->attempt->workers, partition_close, next_partition, r);
    else
        pool_submit(r->attempt->workers, stage_prepare, stage_on_prepared, r);
}

static void stage_on_job_done(void *userdata, const Error *error) {
    Reuse *r = userdata;

    if (error && r->error.code == ERROR_NONE)
        r->error = *error;
    if (--r->n_jobs > 0)
        return;
    r->stage++;
    start_stage(r, NULL);
}

static int partition_open(void *userdata, _unused_ Error *error) {
    Reuse *r = userdata;
    Attempt *a = r->attempt;
    Error cause;

    if (r->mode == REUSE_SEARCH && target_open_running(r->target, &r->running, &cause) < 0)
        log_warning("Not looking for pieces in the running slot: %s.", cause.message);
    r->finder = (Finder){.context = {.block_size = r->payload->manifest->block_size,
                                     .source = r->running,
                                     .target = r->target->device,
                                     .gate = &a->gate,
                                     .progress = &a->bytes_written}};
    for (; r->next_step < r->n_steps && r->steps[r->next_step].target == r->target; r->next_step++)
        APPEND(r->finder.finds, r->finder.n_finds)->step = &r->steps[r->next_step];
    return 0;
}

static bool can_reuse(const Step *step) {
    return step->partition->pieces && step->need == NEED_ALL && !step->target->device->in_order;
}

static void next_partition(void *userdata, _unused_ const Error *error) {
    Reuse *r = userdata;

    while (r->next_step < r->n_steps && !can_reuse(&r->steps[r->next_step]))
        r->next_step++;
    if (r->next_step < r->n_steps && r->error.code == ERROR_NONE) {
        r->target = r->steps[r->next_step].target;
        r->stage = STAGE_IN_PLACE;
        r->attempt->partition = r->target->config->name;
        pool_submit(r->attempt->workers, partition_open, start_stage, r);
        return;
    }
    steps_close_gaps(r->steps, r->n_steps, GAP_MAX);
    r->done(r->userdata, r->error.code != ERROR_NONE ? &r->error : NULL);
    free(r);
}

void reuse_start(Attempt *a, const Payload *payload, Step *steps, size_t n_steps, ReuseMode mode, JobDone done,
                 void *userdata) {
    Reuse *r = NEW(Reuse, 1);

    *r = (Reuse){.attempt = a,
                 .payload = payload,
                 .steps = steps,
                 .n_steps = n_steps,
                 .mode = mode,
                 .done = done,
                 .userdata = userdata};
    pool_submit(a->workers, NULL, next_partition, r);
}
