/* The methods of the bus object. */
#include <errno.h>

#include "base/log.h"
#include "engine/query.h"
#include "programs/daemon/service.h"

/* Unauthorised callers can queue calls too, and each may hold descriptors. */
#define CALLS_PER_SENDER_MAX 32

void call_free(Call *call) {
    Service *s = call->service;

    LIST_REMOVE(call, link);
    sd_bus_slot_unref(call->pending);
    sd_bus_message_unref(call->message);
    plan_free(call->plan);
    free(call->reason);
    free(call);
    service_check_idle(s);
}

static const char *error_name(ErrorCode code) {
    switch (code) {
    case ERROR_BUSY:
        return BUS_ERROR("Busy");
    case ERROR_NEEDS_REBOOT:
        return BUS_ERROR("NeedsReboot");
    case ERROR_NO_UPDATE:
        return BUS_ERROR("NothingToDo");
    case ERROR_NO_ROLLBACK:
        return BUS_ERROR("RollbackNotPossible");
    default:
        return BUS_ERROR("Failed");
    }
}

static void reply_error(Call *call, const char *name, const Error *error) {
    _cleanup_free_ char *sentence = error_sentence(error);

    log_info("%s refused: %s", sd_bus_message_get_member(call->message), sentence);
    sd_bus_reply_method_errorf(call->message, name, "%s", sentence);
    call_free(call);
}

/* The properties first, so that whoever has the reply sees them changed. */
static void call_finish(void *userdata, const Error *error) {
    Call *call = userdata;

    properties_publish(call->service);
    if (error) {
        reply_error(call, error_name(error->code), error);
        return;
    }
    sd_bus_reply_method_return(call->message, NULL);
    call_free(call);
}

static int check_read(int r, Error *error) {
    return r < 0 ? error_errno(error, ERROR_GENERIC, r, "cannot read the arguments") : 0;
}

/* Reads "sxxas" or "hxxas". */
static int read_payload(sd_bus_message *m, Plan *plan, Error *error) {
    _cleanup_(strv_freep) char **headers = NULL;
    const char *url = NULL;
    int64_t offset, size;
    int fd = -1;
    char type;

    if (check_read(sd_bus_message_peek_type(m, &type, NULL), error) < 0 ||
        check_read(type == 'h' ? sd_bus_message_read(m, "hxx", &fd, &offset, &size)
                               : sd_bus_message_read(m, "sxx", &url, &offset, &size),
                   error) < 0 ||
        check_read(sd_bus_message_read_strv(m, &headers), error) < 0)
        return -1;
    return plan_add_payload(plan, url, fd, offset, size, headers, error);
}

static int start(Call *call) {
    attempter_start(call->service->attempter, TAKE_PTR(call->plan), call_finish, call);
    return 0;
}

static int run_apply(Call *call, Error *error) {
    call->plan = plan_new(PLAN_INSTALL);
    return read_payload(call->message, call->plan, error) < 0 ? -1 : start(call);
}

static int run_apply_many(Call *call, Error *error) {
    sd_bus_message *m = call->message;

    call->plan = plan_new(PLAN_INSTALL);
    if (check_read(sd_bus_message_enter_container(m, 'a', NULL), error) < 0)
        return -1;
    while (sd_bus_message_enter_container(m, 'r', NULL) > 0) {
        size_t number = call->plan->n_payloads + 1;
        if (read_payload(m, call->plan, error) < 0 || check_read(sd_bus_message_exit_container(m), error) < 0)
            return error_prefix(error, "payload %zu", number);
    }
    return call->plan->n_payloads == 0 ? error_set(error, ERROR_GENERIC, "the list of payloads is empty") : start(call);
}

static int read_text(Call *call, Error *error) {
    return check_read(sd_bus_message_read(call->message, "s", &call->text), error);
}

static int run_activate(Call *call, Error *error) {
    bool has_headers = sd_bus_message_has_signature(call->message, "sas") > 0;
    _cleanup_(strv_freep) char **lines = NULL;
    _cleanup_(headers_done) Headers headers = {0};

    call->plan = plan_new(PLAN_ACTIVATE);
    if (read_text(call, error) < 0 ||
        (has_headers && check_read(sd_bus_message_read_strv(call->message, &lines), error) < 0) ||
        headers_parse(lines, &headers, error) < 0 ||
        (*call->text && plan_add_payload(call->plan, call->text, -1, 0, 0, NULL, error) < 0))
        return -1;
    call->plan->force = headers.force;
    call->plan->if_newer = headers.if_newer;
    return start(call);
}

static int run_postinstall(Call *call, Error *error) {
    if (read_text(call, error) < 0)
        return -1;
    call->plan = plan_new(PLAN_POSTINSTALL);
    call->plan->only_partition = xstrdup(call->text);
    return start(call);
}

static int run_cleanup(Call *call, _unused_ Error *error) {
    call->plan = plan_new(PLAN_CLEANUP);
    return start(call);
}

static int finish_with(Call *call, int r, const Error *error) {
    call_finish(call, r < 0 ? error : NULL);
    return 0;
}

static int run_suspend(Call *call, Error *error) {
    return finish_with(call, attempter_suspend(call->service->attempter, true, error), error);
}

static int run_resume(Call *call, Error *error) {
    return finish_with(call, attempter_suspend(call->service->attempter, false, error), error);
}

static int run_set_rate(Call *call, Error *error) {
    if (check_read(sd_bus_message_read(call->message, "t", &call->number), error) < 0)
        return -1;
    return finish_with(call, attempter_set_rate(call->service->attempter, call->number, error), error);
}

static int run_cancel(Call *call, Error *error) {
    return finish_with(call, attempter_cancel(call->service->attempter, error), error);
}

static void on_reboot_answered(void *userdata, bool asked, const Error *error) {
    Call *call = userdata;
    const Hold *hold = error ? &call->service->attempter->hold : &(Hold){0};

    if (error && error->code != ERROR_DEFERRED && error->code != ERROR_DECLINED) {
        call_finish(call, error);
        return;
    }
    sd_bus_reply_method_return(call->message, "sss", asked || error ? hook_answer_name(hold->answer) : "", hold->hook,
                               hold->reason);
    call_free(call);
}

static int run_ask_reboot(Call *call, _unused_ Error *error) {
    attempter_ask_reboot(call->service->attempter, on_reboot_answered, call);
    return 0;
}

static int call_handle(Slots *s, void *userdata, Error *error) {
    return slots_handle(s, &((Call *) userdata)->event, error);
}

static int submit_event(Call *call, EventType type, JobDone done) {
    call->event.type = type;
    slots_submit(call->service->attempter->slots, call_handle, done, call);
    return 0;
}

static void on_reset(void *userdata, const Error *error) {
    if (!error)
        attempter_clear_error(((Call *) userdata)->service->attempter);
    call_finish(userdata, error);
}

static int run_reset(Call *call, _unused_ Error *error) {
    return submit_event(call, EVENT_RESET, on_reset);
}

static int run_deactivate(Call *call, _unused_ Error *error) {
    return submit_event(call, EVENT_DEACTIVATE, call_finish);
}

static int run_mark_good(Call *call, _unused_ Error *error) {
    return submit_event(call, EVENT_MARK_GOOD, call_finish);
}

static int run_rollback(Call *call, _unused_ Error *error) {
    return submit_event(call, EVENT_ROLLBACK, call_finish);
}

static int run_mark_failed(Call *call, Error *error) {
    if (read_text(call, error) < 0)
        return -1;
    call->event.reason = call->reason = *call->text ? xasprintf("it failed its health check (%.300s)", call->text)
                                                    : xstrdup("it failed its health check");
    return submit_event(call, EVENT_MARK_BAD, call_finish);
}

/* The payload is named by a path, or is a descriptor. Headers may follow. */
static int start_query(Call *call, JobRun run, JobDone done, Error *error) {
    const Summary *summary = &call->service->attempter->slots->summary;
    const char *signature = sd_bus_message_get_signature(call->message, true);
    _cleanup_(strv_freep) char **headers = NULL;
    int fd = -1;

    call->plan = plan_new(PLAN_QUERY);
    if ((signature[0] == 'h' ? check_read(sd_bus_message_read(call->message, "h", &fd), error)
                             : read_text(call, error)) < 0 ||
        (signature[1] && check_read(sd_bus_message_read_strv(call->message, &headers), error) < 0) ||
        plan_add_payload(call->plan, call->text, fd, 0, 0, headers, error) < 0)
        return -1;
    if (summary->booted == SLOT_NONE)
        return finish_with(call, -1, &summary->boot_error);

    call->plan->source_slot = summary->booted;
    call->plan->target_slot = !summary->booted;
    pool_submit(call->service->queries, run, done, call);
    return 0;
}

static int check_applicable(void *userdata, Error *error) {
    Call *call = userdata;

    return query_applicable(call->service->config, call->plan, &call->service->query_gate, error);
}

static void on_verified(void *userdata, const Error *error) {
    Call *call = userdata;

    if (error && !query_error_is_answer(error->code)) {
        call_finish(call, error);
        return;
    }
    if (error)
        log_info("The payload is not applicable: %s.", error->message);
    sd_bus_reply_method_return(call->message, "b", !error);
    call_free(call);
}

static int run_verify(Call *call, Error *error) {
    return start_query(call, check_applicable, on_verified, error);
}

static void on_checked(void *userdata, const Error *error) {
    Call *call = userdata;
    _cleanup_free_ char *sentence = error ? error_sentence(error) : NULL;

    sd_bus_reply_method_return(call->message, "is", error ? (int) error->code : 0, strempty(sentence));
    call_free(call);
}

static int run_check(Call *call, Error *error) {
    return start_query(call, check_applicable, on_checked, error);
}

static int measure_space(void *userdata, Error *error) {
    Call *call = userdata;

    return query_allocate(call->service->config, call->plan, &call->number, error);
}

static void on_measured(void *userdata, const Error *error) {
    Call *call = userdata;

    if (error) {
        call_finish(call, error);
        return;
    }
    sd_bus_reply_method_return(call->message, "x", (int64_t) call->number);
    call_free(call);
}

static int run_allocate(Call *call, Error *error) {
    return start_query(call, measure_space, on_measured, error);
}

/* Each method's polkit action, and what it does once that is granted. run either sees to the reply, or fails
 * because of the arguments. */
static const struct {
    const char *member, *action;
    int (*run)(Call *call, Error *error);
} guarded[] = {
    {"ApplyPayload", "apply", run_apply},
    {"ApplyPayloadFd", "apply", run_apply},
    {"ApplyPayloads", "apply", run_apply_many},
    {"ApplyPayloadsFd", "apply", run_apply_many},
    {"VerifyPayloadApplicable", "apply", run_verify},
    {"CheckPayloadFd", "apply", run_check},
    {"AllocateSpaceForPayload", "apply", run_allocate},
    {"Suspend", "control", run_suspend},
    {"Resume", "control", run_resume},
    {"Cancel", "control", run_cancel},
    {"SetMaxBytesPerSecond", "control", run_set_rate},
    {"ResetStatus", "manage-slots", run_reset},
    {"SetShouldSwitchSlotOnReboot", "manage-slots", run_activate},
    {"Activate", "manage-slots", run_activate},
    {"AskBeforeReboot", "manage-slots", run_ask_reboot},
    {"ResetShouldSwitchSlotOnReboot", "manage-slots", run_deactivate},
    {"TriggerPostinstall", "manage-slots", run_postinstall},
    {"CleanupSuccessfulUpdate", "manage-slots", run_cleanup},
    {"MarkBootSuccessful", "manage-slots", run_mark_good},
    {"MarkBootFailed", "manage-slots", run_mark_failed},
    {"Rollback", "manage-slots", run_rollback},
};

static void on_decided(Call *call, const sd_bus_error *refusal) {
    Error error;

    if (refusal) {
        sd_bus_reply_method_error(call->message, refusal);
        call_free(call);
    } else if (call->run(call, &error) < 0)
        reply_error(call, BUS_ERROR("InvalidArgument"), &error);
}

static int on_guarded(sd_bus_message *m, void *userdata, sd_bus_error *error) {
    Service *s = userdata;
    size_t i = 0, pending = 0;
    Call *call;

    while (!streq(guarded[i].member, sd_bus_message_get_member(m)))
        if (++i == ELEMENTSOF(guarded))
            return -EOPNOTSUPP;
    LIST_FOREACH(call, &s->calls, link)
    pending += streq(sd_bus_message_get_sender(call->message), sd_bus_message_get_sender(m));
    if (pending >= CALLS_PER_SENDER_MAX)
        return sd_bus_error_set(error, SD_BUS_ERROR_LIMITS_EXCEEDED, "Too many of this caller's calls are pending.");

    call = NEW(Call, 1);
    *call = (Call){.service = s,
                   .message = sd_bus_message_ref(m),
                   .action = guarded[i].action,
                   .run = guarded[i].run,
                   .decided = on_decided};
    LIST_INSERT_HEAD(&s->calls, call, link);
    authorize(call);
    return 1;
}

static int on_bind(sd_bus_message *m, void *userdata, _unused_ sd_bus_error *error) {
    Service *s = userdata;
    int r = sd_bus_reply_method_return(m, "b", sd_bus_track_add_sender(s->bound, m) >= 0);

    service_send_status(s, sd_bus_message_get_sender(m));
    return r;
}

static int on_unbind(sd_bus_message *m, void *userdata, _unused_ sd_bus_error *error) {
    return sd_bus_reply_method_return(m, "b", sd_bus_track_remove_sender(((Service *) userdata)->bound, m) > 0);
}

/* Unprivileged as far as sd-bus is concerned: its own check blocks, and knows nothing of polkit. */
#define METHOD(name, in, in_names, out, out_names, handler)                                                            \
    SD_BUS_METHOD_WITH_NAMES(name, in, in_names, out, out_names, handler, SD_BUS_VTABLE_UNPRIVILEGED)

const sd_bus_vtable method_vtable[] = {
    SD_BUS_VTABLE_START(0),
    METHOD("ApplyPayload", "sxxas", "url\0offset\0size\0headers\0", "", "", on_guarded),
    METHOD("ApplyPayloadFd", "hxxas", "fd\0offset\0size\0headers\0", "", "", on_guarded),
    METHOD("ApplyPayloads", "a(sxxas)", "payloads\0", "", "", on_guarded),
    METHOD("ApplyPayloadsFd", "a(hxxas)", "payloads\0", "", "", on_guarded),
    METHOD("Bind", "", "", "b", "bound\0", on_bind),
    METHOD("Unbind", "", "", "b", "was_bound\0", on_unbind),
    METHOD("Suspend", "", "", "", "", on_guarded),
    METHOD("Resume", "", "", "", "", on_guarded),
    METHOD("Cancel", "", "", "", "", on_guarded),
    METHOD("SetMaxBytesPerSecond", "t", "rate\0", "", "", on_guarded),
    METHOD("ResetStatus", "", "", "", "", on_guarded),
    METHOD("VerifyPayloadApplicable", "s", "path\0", "b", "applicable\0", on_guarded),
    METHOD("CheckPayloadFd", "h", "fd\0", "is", "code\0message\0", on_guarded),
    METHOD("AllocateSpaceForPayload", "sas", "path\0headers\0", "x", "needed\0", on_guarded),
    METHOD("SetShouldSwitchSlotOnReboot", "s", "path\0", "", "", on_guarded),
    METHOD("Activate", "sas", "path\0headers\0", "", "", on_guarded),
    METHOD("AskBeforeReboot", "", "", "sss", "answer\0hook\0reason\0", on_guarded),
    METHOD("ResetShouldSwitchSlotOnReboot", "", "", "", "", on_guarded),
    METHOD("TriggerPostinstall", "s", "partition\0", "", "", on_guarded),
    METHOD("CleanupSuccessfulUpdate", "", "", "", "", on_guarded),
    METHOD("MarkBootSuccessful", "", "", "", "", on_guarded),
    METHOD("MarkBootFailed", "s", "reason\0", "", "", on_guarded),
    METHOD("Rollback", "", "", "", "", on_guarded),
    SD_BUS_SIGNAL_WITH_ARGS("StatusUpdate", SD_BUS_ARGS("i", status, "d", progress), 0),
    SD_BUS_SIGNAL_WITH_ARGS("PayloadApplicationComplete", SD_BUS_ARGS("i", code), 0),
    SD_BUS_VTABLE_END,
};
