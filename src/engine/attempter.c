#include "engine/attempter.h"

#include <bsd/string.h>
#include <malloc.h>

#include "base/io-buffer.h"
#include "base/log.h"
#include "engine/transactions.h"
#include "slots/report.h"

#define TICK_USEC (250 * USEC_PER_MSEC)

static const ActionType *const *actions_for(PlanKind kind) {
    static const ActionType *const install[] = {&action_plan,
                                                &action_ask_first,
                                                &action_begin,
                                                &action_download,
                                                &action_heal,
                                                &action_copy,
                                                &action_verity,
                                                &action_verify,
                                                &action_postinstall,
                                                &action_settle,
                                                &action_ask_last,
                                                &action_switch,
                                                NULL};
    static const ActionType *const reopen[] = {&action_plan,     &action_ask_first,   &action_begin,
                                               &action_verify,   &action_postinstall, &action_settle,
                                               &action_ask_last, &action_switch,      NULL};
    static const ActionType *const cleanup[] = {&action_await, &action_merge, &action_cleanup, NULL};

    return kind == PLAN_INSTALL ? install : kind == PLAN_CLEANUP ? cleanup : reopen;
}

static bool is_accepted(const Attempter *a) {
    return a->stage != STAGE_IDLE && a->stage != STAGE_ADMITTING;
}

Progress attempter_progress(const Attempter *a) {
    bool need_reboot = a->slots->summary.result == RESULT_NEED_REBOOT;

    if (is_accepted(a))
        return a->meter.shown;
    return (Progress){.status = need_reboot ? STATUS_NEED_REBOOT : STATUS_IDLE,
                      .fraction = need_reboot,
                      .seconds_left = -1,
                      .partition = ""};
}

static void notify(Attempter *a, bool progressed) {
    Status status = attempter_progress(a).status;

    progressed |= status != a->reported;
    a->reported = status;
    a->observer.changed(a->observer.userdata, progressed);
}

static void set_error(Attempter *a, int code, const char *message) {
    a->error_code = code;
    a->http_status = 0;
    strlcpy(a->error_message, message, sizeof(a->error_message));
    text_make_printable(a->error_message);
}

static void keep_hold(Attempter *a, const Hold *hold) {
    if (a->hold.answer != HOOK_GO || hold->answer != HOOK_GO)
        hold_save(hold);
    a->hold = *hold;
}

void attempter_set_hold(Attempter *a, const Hold *hold) {
    keep_hold(a, hold);
    notify(a, false);
}

const Hold *attempter_hold(const Attempter *a) {
    bool pending = a->stage == STAGE_RUNNING && !a->processor.suspended && a->attempt->hold.answer == HOOK_PENDING;

    return pending ? &a->attempt->hold : &a->hold;
}

void attempter_enable_hooks(Attempter *a) {
    a->asks_hooks = true;
    a->hold = hold_load();
}

/* A reboot is held only while one is due, and a switch only until it is made. */
static void drop_stale_hold(Attempter *a) {
    if (a->hold.stage == (a->slots->summary.result == RESULT_NEED_REBOOT ? HOOK_SWITCH : HOOK_REBOOT))
        keep_hold(a, &(Hold){0});
}

void attempter_clear_error(Attempter *a) {
    set_error(a, ERROR_NONE, "");
    if (a->hold.stage != HOOK_REBOOT)
        keep_hold(a, &(Hold){0});
}

static void sample(Attempter *a) {
    Progress reading = processor_progress(&a->processor);

    meter_update(&a->meter, &reading, now_usec());
}

static bool is_cleaning_up(const Attempter *a) {
    return a->stage != STAGE_IDLE && a->attempt->plan->kind == PLAN_CLEANUP;
}

static bool is_merging(const Attempter *a) {
    return is_cleaning_up(a) && a->slots->summary.merge_is_due;
}

/* Waiting for a healthy boot wakes nothing. */
static void arm_ticker(Attempter *a) {
    if (!is_cleaning_up(a) || is_merging(a))
        timer_arm(&a->ticker, TICK_USEC);
}

static void attempter_on_tick(void *userdata) {
    Attempter *a = userdata;

    arm_ticker(a);
    sample(a);
    notify(a, true);
}

static void attempter_on_step(void *userdata) {
    Attempter *a = userdata;

    if (a->attempt->status == a->meter.shown.status) {
        sample(a);
        if (!timer_is_armed(&a->ticker) && !a->processor.suspended)
            arm_ticker(a);
        return;
    }
    /* A phase that has shown progress is seen to reach its end. */
    if (a->meter.shown.bytes_total > 0)
        notify(a, true);
    meter_start(&a->meter, a->attempt->status);
    attempter_on_tick(a);
}

static int attempter_end(Slots *s, void *userdata, _unused_ Error *error) {
    const Attempter *a = userdata;
    const Attempt *attempt = a->attempt;

    plan_close_devices(attempt->plan);
    if (attempt->checkpointer)
        metrics_add_all(&s->state, &attempt->usage);
    if (attempt->discard)
        transaction_discard(s, attempt->plan);
    transaction_end(s, attempt->plan, a->result.code != ERROR_NONE ? &a->result : NULL);
    return 0;
}

static void attempter_on_ended(void *userdata, _unused_ const Error *error) {
    Attempter *a = userdata;
    ErrorCode code = a->result.code;
    _cleanup_free_ char *sentence = code != ERROR_NONE ? error_sentence(&a->result) : NULL;

    if (a->attempt->plan->held && (code == ERROR_DEFERRED || code == ERROR_DECLINED))
        keep_hold(a, &a->attempt->hold);
    a->merge_was_tried = is_merging(a);
    attempt_free(TAKE_PTR(a->attempt));
    malloc_trim(0);
    io_buffers_trim();
    a->stage = STAGE_IDLE;
    set_error(a, (int) code, strempty(sentence));
    a->http_status = a->result.http_status;
    strlcpy(a->saved_error, a->slots->summary.error_message, sizeof(a->saved_error));
    notify(a, true);
    a->observer.completed(a->observer.userdata, code);
}

static void ignore_answer(_unused_ void *userdata, _unused_ const Error *error) {
}

/* After a merge that failed or was cancelled, it takes a request to try again. */
static void merge_if_due(Attempter *a) {
    if (a->merges && a->slots->summary.merge_is_due && !a->merge_was_tried && a->stage == STAGE_IDLE && !a->stopping)
        attempter_start(a, plan_new(PLAN_CLEANUP), ignore_answer, NULL);
}

void attempter_enable_merging(Attempter *a) {
    a->merges = true;
    merge_if_due(a);
}

static void attempter_on_slots(void *userdata) {
    Attempter *a = userdata;
    const Summary *s = &a->slots->summary;

    /* A reboot or another process has ended an update. */
    if (!is_accepted(a) && !streq(a->saved_error, s->error_message)) {
        strlcpy(a->saved_error, s->error_message, sizeof(a->saved_error));
        set_error(a, s->error_code, s->error_message);
    }
    drop_stale_hold(a);
    if (a->stage == STAGE_RUNNING)
        processor_notify(&a->processor);
    merge_if_due(a);
    /* Checkpoints come too often to be announced each; the next tick does it. */
    if (!timer_is_armed(&a->ticker))
        notify(a, false);
}

static bool is_verification_error(ErrorCode code) {
    return code == ERROR_OPERATION_HASH || code == ERROR_OPERATION || code == ERROR_FILE_HASH ||
           code == ERROR_PAYLOAD_UNSIGNED || code == ERROR_PAYLOAD_SIGNATURE || code == ERROR_TARGET_HASH;
}

static void attempter_on_finished(void *userdata, const Error *error) {
    Attempter *a = userdata;

    a->result = error ? *error : (Error){0};
    if (a->attempt->plan->held && a->result.code == ERROR_NOT_ACTIVE)
        hold_to_error(&a->attempt->hold, &a->result);
    if (a->stopping && a->result.code == ERROR_CANCELLED)
        error_set(&a->result, ERROR_CANCELLED, "the update was interrupted because the engine was told to stop");
    for (size_t i = 0; i < PAYLOADS_MAX && is_verification_error(a->result.code); i++)
        if (a->attempt->offers[i])
            cache_entry_drop(a->attempt->offers[i]);

    if (!error)
        notify(a, true);
    timer_stop(&a->ticker);
    gate_cancel(&a->attempt->gate);
    a->stage = STAGE_ENDING;
    attempt_set_status(a->attempt, STATUS_IDLE);
    slots_submit(a->slots, attempter_end, attempter_on_ended, a);
}

static int attempter_admit(Slots *s, void *userdata, Error *error) {
    return transaction_admit(s, ((Attempter *) userdata)->attempt->plan, error);
}

static void attempter_on_admitted(void *userdata, const Error *error) {
    Attempter *a = userdata;

    if (error) {
        a->merge_was_tried = is_merging(a);
        attempt_free(TAKE_PTR(a->attempt));
        a->stage = STAGE_IDLE;
        a->accepted(a->accepted_userdata, error);
        return;
    }
    a->stage = STAGE_RUNNING;
    attempter_clear_error(a);
    processor_start(&a->processor, a->attempt, actions_for(a->attempt->plan->kind), attempter_on_step,
                    attempter_on_finished, a);
    meter_start(&a->meter, a->attempt->status);
    arm_ticker(a);
    notify(a, true);
    a->accepted(a->accepted_userdata, NULL);
    if (a->stopping)
        processor_terminate(&a->processor);
}

static void answer_while_busy(Attempter *a, PlanKind kind, JobDone accepted, void *userdata) {
    bool joins = kind == PLAN_CLEANUP && is_cleaning_up(a) && !a->stopping;
    Error error;

    if (joins && a->stage == STAGE_ADMITTING && a->accepted == ignore_answer) {
        a->accepted = accepted;
        a->accepted_userdata = userdata;
        return;
    }
    if (is_merging(a) && !a->stopping)
        report_merging(&error);
    else
        error_set(&error, ERROR_BUSY, a->stopping ? "the engine is stopping" : "another update is in progress");
    accepted(userdata, joins && is_accepted(a) ? NULL : &error);
}

void attempter_start(Attempter *a, Plan *plan, JobDone accepted, void *userdata) {
    if (a->stage != STAGE_IDLE || a->stopping) {
        answer_while_busy(a, plan->kind, accepted, userdata);
        plan_free(plan);
        return;
    }

    a->attempt = NEW(Attempt, 1);
    *a->attempt = (Attempt){.event = a->event,
                            .config = a->config,
                            .slots = a->slots,
                            .sharing = a->sharing,
                            .bus = a->bus,
                            .asks_hooks = a->asks_hooks,
                            .plan = plan};
    attempt_init(a->attempt);
    a->stage = STAGE_ADMITTING;
    a->accepted = accepted;
    a->accepted_userdata = userdata;
    slots_submit(a->slots, attempter_admit, attempter_on_admitted, a);
}

static int check_running(const Attempter *a, Error *error) {
    return is_accepted(a) ? 0 : error_set(error, ERROR_NO_UPDATE, "no update is in progress");
}

bool attempter_is_suspended(const Attempter *a) {
    return a->stage == STAGE_RUNNING && a->processor.suspended;
}

int attempter_suspend(Attempter *a, bool suspended, Error *error) {
    if (check_running(a, error) < 0)
        return -1;
    if (a->stage != STAGE_RUNNING || a->processor.terminated || suspended == a->processor.suspended)
        return 0;

    log_info(suspended ? "Suspended." : "Resumed.");
    processor_suspend(&a->processor, suspended);
    meter_pause(&a->meter);
    timer_stop(&a->ticker);
    if (!suspended)
        arm_ticker(a);
    notify(a, false);
    return 0;
}

int attempter_cancel(Attempter *a, Error *error) {
    if (check_running(a, error) < 0)
        return -1;
    processor_terminate(&a->processor);
    notify(a, false);
    return 0;
}

int attempter_set_rate(Attempter *a, uint64_t bytes_per_second, Error *error) {
    if (check_running(a, error) < 0)
        return -1;
    a->attempt->fetching.max_bytes_per_second = bytes_per_second;
    a->attempt->fetching.limit_is_set = true;
    return 0;
}

void attempter_stop(Attempter *a) {
    a->stopping = true;
    if (a->reboot.hooks)
        hooks_cancel(a->reboot.hooks);
    if (a->stage == STAGE_RUNNING)
        processor_terminate(&a->processor);
}

bool attempter_is_idle(const Attempter *a) {
    return a->stage == STAGE_IDLE && !a->reboot.done && pool_is_idle(a->slots->lane);
}

/* Blobs and windows of a few MiB come and go all the time. Keeping them in one heap spares the page faults of
 * fresh mappings, and the memory of an arena for each thread. */
static void tune_allocator(void) {
#ifdef M_ARENA_MAX
    mallopt(M_ARENA_MAX, 1);
    mallopt(M_MMAP_THRESHOLD, (int) (3 * MIB));
    mallopt(M_TRIM_THRESHOLD, (int) (32 * MIB));
#endif
}

Attempter *attempter_new(sd_event *event, const Config *config, const AttempterObserver *observer) {
    Attempter *a = NEW(Attempter, 1);

    tune_allocator();
    a->event = event;
    a->config = config;
    a->observer = *observer;
    a->slots = slots_new(event, config, attempter_on_slots, a);
    timer_init(&a->ticker, event, attempter_on_tick, a);
    slots_submit(a->slots, NULL, NULL, NULL);
    return a;
}

void attempter_free(Attempter *a) {
    if (!a)
        return;
    slots_free(a->slots);
    free(a);
}
