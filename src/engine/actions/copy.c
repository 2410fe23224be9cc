/* Copies the partitions that a partial update leaves out from the running slot, and hashes what it writes. */
#include "base/io-buffer.h"
#include "base/log.h"
#include "engine/action.h"

#define CHUNK_SIZE (1 * MIB)
#define JOB_SIZE (64 * MIB)

typedef struct CopyAction {
    Action action;
    Target *target;
    /* The job's, until it is done. */
    uint64_t offset;
    Sha256 hash;
    Error error;
} CopyAction;

static int copy_run(void *userdata, Error *error) {
    CopyAction *c = userdata;
    Attempt *a = c->action.attempt;
    const Target *t = c->target;
    _cleanup_io_buffer_ uint8_t *chunk = io_buffer_new(CHUNK_SIZE);

    for (uint64_t end = MIN(c->offset + JOB_SIZE, t->image.size); c->offset < end;) {
        size_t n = (size_t) MIN(end - c->offset, CHUNK_SIZE);

        if (gate_pass(&a->gate, error) < 0)
            return -1;
        if (device_read_uncached(t->source, c->offset, chunk, n, error) < 0 ||
            device_write_sparse(t->device, c->offset, chunk, n, error) < 0)
            return error_wrap(error, ERROR_COPY, "copying partition %s", t->config->name);
        sha256_update(&c->hash, n, chunk);
        c->offset += n;
        a->bytes_written += n;
    }
    return 0;
}

static void copy_on_copied(void *userdata, const Error *error);

static void copy_next(void *userdata, const Error *error) {
    CopyAction *c = userdata;
    Attempt *a = c->action.attempt;

    if (!error && c->error.code != ERROR_NONE)
        error = &c->error;
    for (size_t i = 0; !error && i < a->plan->n_targets; i++) {
        Target *t = &a->plan->targets[i];
        if (t->payload || t->copied == t->image.size)
            continue;
        c->target = t;
        c->offset = t->copied;
        c->hash = t->copy_hash;
        a->partition = t->config->name;
        pool_submit(a->workers, copy_run, copy_on_copied, c);
        return;
    }
    action_complete(c, error);
}

static void copy_on_copied(void *userdata, const Error *error) {
    CopyAction *c = userdata;

    if (error)
        c->error = *error;
    c->target->copied = c->offset;
    c->target->copy_hash = c->hash;
    checkpointer_request(c->action.attempt->checkpointer, copy_next, c);
}

/* A copy that was begun earlier goes on only if the source still has those bytes. */
static int copy_check_sources(void *userdata, Error *error) {
    Attempt *a = ((Action *) userdata)->attempt;

    for (Target *t = a->plan->targets; t < a->plan->targets + a->plan->n_targets; t++) {
        Digest then = sha256_result(&t->copy_hash), now;

        if (t->payload || t->copied == 0)
            continue;
        if (device_hash(t->source, t->copied, &a->gate, &now, error) < 0)
            return error_wrap(error, ERROR_COPY, "copying partition %s", t->config->name);
        if (digest_equal(&then, &now))
            continue;
        log_info("Copying partition %s afresh, because it has changed since the last attempt.", t->config->name);
        a->bytes_written -= t->copied;
        t->copied = 0;
        t->is_altered = false;
        sha256_init(&t->copy_hash);
    }
    return 0;
}

static void copy_start(Action *action) {
    pool_submit(action->attempt->workers, copy_check_sources, copy_next, action);
}

const ActionType action_copy = {
    .size = sizeof(CopyAction),
    .status = STATUS_DOWNLOADING,
    .start = copy_start,
    .progress = action_write_progress,
};
