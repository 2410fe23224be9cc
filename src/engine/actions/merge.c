/* Once a snapshot is marked good: verifies it, gives up the old slot, copies it onto the origins and verifies those.
 * After each step it rests as long as the step took, so the running system has the disk half of the time. */
#include "storage/merge.h"
#include "base/log.h"
#include "engine/action.h"
#include "engine/transactions.h"

#define COPIES_MAX 2
#define NAP_USEC (250 * USEC_PER_MSEC)

typedef struct MergeAction {
    Action action;
    Merge *merge;
    MergeStage stage;
    MergeProgress progress;
    unsigned copies;
    uint64_t started_usec;
    struct {
        uint64_t began_usec, usec, written;
        bool has_more;
    } step; /* the job's, while it runs */
    Timer rest;
    Error error;
} MergeAction;

static const Error error_stopped = {.code = ERROR_CANCELLED,
                                    .advice = "it goes on by itself later, or now with 'update-enginectl cleanup'",
                                    .message = "the merge was cancelled"};

/* Closing a device may wait for the disk. */
static int close_run(void *userdata, _unused_ Error *error) {
    merge_free(TAKE_PTR(((MergeAction *) userdata)->merge));
    return 0;
}

static int leave_run(Slots *s, void *userdata, _unused_ Error *error) {
    MergeAction *m = userdata;
    Error refusal;

    if (transaction_leave_damaged(s, &refusal) == 0)
        m->error.advice = "reboot, which goes back to the previous version";
    return 0;
}

static void on_left(void *userdata, _unused_ const Error *error) {
    action_complete(userdata, &((MergeAction *) userdata)->error);
}

static void on_closed_after_failure(void *userdata, _unused_ const Error *error) {
    MergeAction *m = userdata;
    bool damaged = m->error.code == ERROR_TARGET_HASH;

    if (m->error.code == ERROR_CANCELLED)
        m->error = error_stopped;
    else if (m->error.code != ERROR_NEEDS_REBOOT && m->error.code != ERROR_BUSY) {
        error_prefix(&m->error, "the merge cannot finish");
        m->error.code = ERROR_MERGE;
    }
    slots_submit(m->action.attempt->slots, damaged ? leave_run : NULL, on_left, m);
}

static void fail(MergeAction *m, const Error *error) {
    m->error = *error;
    pool_submit(m->action.attempt->workers, close_run, on_closed_after_failure, m);
}

static int step_run(void *userdata, Error *error) {
    MergeAction *m = userdata;

    if (gate_pass(&m->action.attempt->gate, error) < 0)
        return -1;

    m->step.began_usec = now_usec();
    int r = merge_step(m->merge, error);
    m->step.usec = now_usec() - m->step.began_usec;
    m->step.written = merge_progress(m->merge).written - m->progress.written;
    m->step.has_more = r > 0;
    return MIN(r, 0);
}

static void on_step(void *userdata, const Error *error);

static void take_step(void *userdata) {
    pool_submit(((Action *) userdata)->attempt->workers, step_run, on_step, userdata);
}

static void begin_stage(MergeAction *m, MergeStage stage) {
    m->stage = stage;
    m->copies += stage == MERGE_COPY;
    merge_begin(m->merge, stage);
    m->progress = merge_progress(m->merge);
    take_step(m);
}

static int commit_run(Slots *s, void *userdata, Error *error) {
    return transaction_merge(s, ((Action *) userdata)->attempt->plan, error);
}

static void on_committed(void *userdata, const Error *error) {
    if (error) {
        fail(userdata, error);
        return;
    }
    log_info("Merging the update.");
    begin_stage(userdata, MERGE_COPY);
}

static int finish_run(Slots *s, void *userdata, Error *error) {
    close_run(userdata, error);
    return transaction_merged(s, error);
}

static void on_finished(void *userdata, const Error *error) {
    MergeAction *m = userdata;

    if (error) {
        fail(m, error);
        return;
    }
    log_info("Merged the update: wrote %s in %s.", format_size(m->progress.written).s,
             format_duration((now_usec() - m->started_usec) / USEC_PER_SEC).s);
    action_complete(m, NULL);
}

/* In short naps, since the rate may be changed meanwhile. */
static void rest(void *userdata) {
    MergeAction *m = userdata;
    uint64_t rate = m->action.attempt->fetching.max_bytes_per_second, now = now_usec();
    uint64_t due = m->step.began_usec + MAX(rate > 0 ? m->step.written * USEC_PER_SEC / rate : 0, 2 * m->step.usec);

    if (due <= now || m->action.terminated)
        take_step(m);
    else
        timer_arm(&m->rest, MIN(due - now, NAP_USEC));
}

static void recover(MergeAction *m, const Error *error) {
    if (m->stage == MERGE_VERIFY && merge_is_resumed(m->merge)) {
        /* The origins may have all of it already. */
        m->error = *error;
        begin_stage(m, MERGE_CHECK);
    } else if (m->copies > 0 && m->copies < COPIES_MAX) {
        log_warning("Merging again, because %s.", error->message);
        begin_stage(m, MERGE_COPY);
    } else
        fail(m, m->error.code != ERROR_NONE ? &m->error : error);
}

static void on_step(void *userdata, const Error *error) {
    MergeAction *m = userdata;

    m->progress = merge_progress(m->merge);
    if (m->action.terminated)
        fail(m, &error_cancelled);
    else if (error)
        recover(m, error);
    else if (m->step.has_more)
        rest(m);
    else if (m->stage == MERGE_VERIFY)
        slots_submit(m->action.attempt->slots, commit_run, on_committed, m);
    else if (m->stage == MERGE_COPY)
        begin_stage(m, MERGE_CHECK);
    else
        slots_submit(m->action.attempt->slots, finish_run, on_finished, m);
}

static int open_run(void *userdata, Error *error) {
    MergeAction *m = userdata;

    return merge_new(m->action.attempt->config, &m->merge, error);
}

static void on_opened(void *userdata, const Error *error) {
    if (error)
        fail(userdata, error);
    else
        begin_stage(userdata, MERGE_VERIFY);
}

static void merge_start(Action *action) {
    MergeAction *m = (MergeAction *) action;
    Attempt *a = action->attempt;

    if (!a->slots->summary.merge_is_due) {
        action_complete(m, NULL);
        return;
    }
    if (!a->fetching.limit_is_set)
        a->fetching.max_bytes_per_second = a->config->snapshot.max_bytes_per_second;
    m->started_usec = now_usec();
    timer_init(&m->rest, a->event, rest, m);
    pool_submit(a->workers, open_run, on_opened, m);
}

static void merge_show_progress(const Action *action, Progress *ret) {
    const MergeAction *m = (const MergeAction *) action;

    ret->bytes_done = m->stage * m->progress.total + m->progress.done;
    ret->bytes_total = N_MERGE_STAGES * m->progress.total;
    ret->fraction = (double) ret->bytes_done / (double) MAX(ret->bytes_total, 1);
    ret->partition = m->progress.partition;
}

static void merge_done(Action *action) {
    timer_stop(&((MergeAction *) action)->rest);
}

const ActionType action_merge = {
    .size = sizeof(MergeAction),
    .status = STATUS_CLEANUP,
    .start = merge_start,
    .progress = merge_show_progress,
    .done = merge_done,
};
