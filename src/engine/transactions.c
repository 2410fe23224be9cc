#include "engine/transactions.h"

#include <time.h>

#include "base/fileio.h"
#include "base/log.h"
#include "engine/checkpoint.h"
#include "slots/directory.h"
#include "slots/report.h"

#define CERTIFICATES_MAX 32

/* The metadata of a verified update is kept, so that it can be verified again and activated without its payload. */
static char *metadata_path(const Config *config, size_t index) {
    return xasprintf("%s/metadata-%zu.bin", config->state_directory, index);
}

static int tell(Slots *s, const Plan *plan, EventType type, Error *error) {
    Label build = format_hex(plan->build.bytes, sizeof(Digest));
    const Event event = {
        .type = type,
        .release = {plan->n_targets > 0 ? build.s : NULL, plan->version},
        .unattended = plan->if_newer,
        .same_age = !plan->version && plan->timestamp > 0 && (uint64_t) plan->timestamp == s->config->build_time,
        .force = plan->force,
        .disarm = plan_runs_postinstall(plan),
        .switch_slot = plan->switch_slot,
        .powerwash = plan->powerwash,
    };

    return slots_handle(s, &event, error);
}

static int ask(Slots *s, const Plan *plan, Error *error) {
    return tell(s, plan, plan->kind == PLAN_INSTALL ? EVENT_MAY_INSTALL : EVENT_MAY_REOPEN, error);
}

int transaction_ask(Slots *s, Plan *plan, Error *error) {
    bool resumes = record_load(&s->state).update.slot == plan->target_slot && !s->unsaved;

    plan->needs_download = plan->kind == PLAN_INSTALL && !(resumes && checkpoint_has_all_data(plan, &s->state));
    return ask(s, plan, error);
}

static int add_kept_metadata(const Slots *s, Plan *plan, Error *error) {
    for (size_t i = 0; i < state_get_number(&s->state, GROUP_UPDATE, "payloads"); i++) {
        _cleanup_free_ char *path = metadata_path(s->config, i);
        if (plan_add_payload(plan, path, -1, 0, 0, NULL, error) < 0)
            return -1;
    }
    return plan->n_payloads > 0 ? 0
                                : error_advise(error, ERROR_GENERIC, "pass its metadata, or apply it again",
                                               "the metadata of the installed update could not be kept");
}

int transaction_admit(Slots *s, Plan *plan, Error *error) {
    if (slots_check_boot(s, error) < 0)
        return -1;
    plan->source_slot = s->boot.booted;
    plan->target_slot = !s->boot.booted;
    if (plan->kind == PLAN_CLEANUP)
        return 0;
    if (slots_claim(s, error) < 0)
        return -1;
    if (ask(s, plan, error) == 0 && (plan->n_payloads > 0 || add_kept_metadata(s, plan, error) == 0))
        return 0;
    slots_release(s);
    return -1;
}

static int begin_install(Slots *s, Plan *plan, Error *error) {
    _cleanup_(state_done) State progress = {0};
    Update earlier = record_load(&s->state).update;
    bool same_slot = earlier.slot == plan->target_slot;
    bool goes_on = same_slot && streq(strempty(earlier.release.build), DIGEST_HEX(plan->build)) &&
                   earlier.phase != PHASE_ROLLED_BACK;

    if (tell(s, plan, EVENT_INSTALL, error) < 0)
        return -1;
    /* A checkpoint that cannot be withdrawn must not be used: if it were wrong, every attempt would fail. */
    if (same_slot && !s->unsaved && !plan_room(plan).is_blank)
        checkpoint_restore(plan, &s->state);
    /* What other payloads had written is about to be overwritten. This is saved before that can happen. */
    checkpoint_store(plan, &progress);
    checkpoint_replace(&s->state, &progress);

    if (!goes_on)
        metrics_reset(&s->state);
    metrics_add(&s->state, METRIC_ATTEMPTS, 1);
    report_error(&s->state, NULL);
    slots_note_writing(s);

    _cleanup_free_ char *message = xasprintf("Installing %s%s into slot %s.", plan->version ? "version " : "the update",
                                             strempty(plan->version), slot_name(plan->target_slot));
    metrics_log(&s->state, LOG_INFO, MESSAGE_ATTEMPT_STARTED, ERROR_NONE, message);
    return 0;
}

static int begin_reopen(Slots *s, Plan *plan, Error *error) {
    plan->powerwash = state_get(&s->state, GROUP_UPDATE, "powerwash");
    plan->postinstall_done = plan->kind == PLAN_ACTIVATE && state_get(&s->state, GROUP_UPDATE, "postinstall_done");
    /* Running one step undoes a switch, and makes it again if the step succeeds. */
    if (plan->kind == PLAN_POSTINSTALL)
        plan->switch_slot = record_load(&s->state).update.phase != PHASE_STAGED;
    if (tell(s, plan, EVENT_REOPEN, error) < 0)
        return -1;
    checkpoint_restore(plan, &s->state);
    return 0;
}

int transaction_begin(Slots *s, Plan *plan, Error *error) {
    return plan->kind == PLAN_INSTALL ? begin_install(s, plan, error) : begin_reopen(s, plan, error);
}

static bool keep_metadata(const Config *config, const Plan *plan) {
    Error error;

    for (size_t i = 0; i < plan->n_payloads; i++) {
        const Buffer *raw = &plan->payloads[i]->probe.metadata.raw;
        _cleanup_free_ char *path = metadata_path(config, i);

        if (write_file_atomic(path, raw->data, raw->size, 0644, &error) < 0) {
            log_warning("Activating this update later will need its metadata: %s.", error.message);
            return false;
        }
    }
    return true;
}

static void note_details(State *state, const Plan *plan, bool kept_metadata) {
    if (kept_metadata)
        state_set_number(state, GROUP_UPDATE, "payloads", plan->n_payloads);
    if (plan->postinstall_done && plan->kind != PLAN_POSTINSTALL)
        state_set(state, GROUP_UPDATE, "postinstall_done", "yes");
    if (plan->kind == PLAN_INSTALL)
        state_set_number(state, GROUP_UPDATE, "size", plan_size(plan));
    state_set(state, GROUP_UPDATE, "powerwash", plan->powerwash ? "yes" : NULL);
    checkpoint_store_altered(plan, state);
}

int transaction_finish(Slots *s, const Plan *plan, Error *error) {
    bool kept_metadata = plan->kind == PLAN_INSTALL && keep_metadata(s->config, plan);

    /* First, since the old slot must be able to start with them anyway, and the new one may depend on them. */
    if (plan->switch_slot && (slots_check_boot(s, error) < 0 || plan_activate(plan, error) < 0))
        return -1;
    if (plan->switch_slot)
        state_set_number(&s->state, GROUP_UPDATE, "switch_time", (uint64_t) time(NULL));
    /* Before, so that they are saved with the phase; and after, because a record that was lost starts afresh. */
    note_details(&s->state, plan, kept_metadata);
    if (tell(s, plan, EVENT_VERIFIED, error) < 0)
        return -1;
    note_details(&s->state, plan, kept_metadata);
    if (!plan->switch_slot && plan->kind != PLAN_POSTINSTALL)
        return error_set(error, ERROR_NOT_ACTIVE, "the update is installed in slot %s, which is not set to boot",
                         slot_name(plan->target_slot));
    return 0;
}

void transaction_discard(Slots *s, const Plan *plan) {
    Error error;

    state_remove_group(&s->state, GROUP_PROGRESS);
    if (tell(s, plan, EVENT_DISCARD, &error) < 0)
        log_warning("Cannot undo the switch: %s.", error.message);
}

int transaction_merge(Slots *s, Plan *plan, Error *error) {
    if (slots_claim(s, error) < 0)
        return -1;
    plan->claimed = true;
    return slots_handle(s, &(Event){.type = EVENT_MERGE}, error);
}

int transaction_merged(Slots *s, Error *error) {
    if (slots_handle(s, &(Event){.type = EVENT_MERGED}, error) < 0)
        return -1;
    if (report_error_code(&s->state) == ERROR_MERGE)
        report_error(&s->state, NULL);
    return 0;
}

int transaction_leave_damaged(Slots *s, Error *error) {
    return slots_handle(s, &(Event){.type = EVENT_ROLLBACK, .reason = "its snapshot was damaged"}, error);
}

/* How the trial ended has been reported already. */
static void end_cleanup(Slots *s, const Plan *plan, const Error *result) {
    if (plan->claimed)
        slots_release(s);
    if (result && result->code == ERROR_MERGE) {
        report_error(&s->state, result);
        log_failure(result);
    }
}

void transaction_end(Slots *s, const Plan *plan, const Error *result) {
    ErrorCode code = result ? result->code : ERROR_NONE;
    _cleanup_free_ char *sentence = result ? error_sentence(result) : NULL;
    _cleanup_free_ char *message = NULL;

    if (plan->kind == PLAN_CLEANUP) {
        end_cleanup(s, plan, result);
        return;
    }
    slots_release(s);
    /* A delta that is not on the server is routine: its caller asks for the full payload next. */
    if (code == ERROR_NO_UPDATE && result->http_status != 0 && plan->payloads[0]->headers.fallback_url)
        return;
    /* A poll that finds nothing or is held must not wear the flash, unless the one before it got no answer. */
    bool routine = code == ERROR_NO_UPDATE || (plan->held && (code == ERROR_DEFERRED || code == ERROR_DECLINED));
    if (!routine)
        report_error(&s->state, result);
    else if (report_error_code(&s->state) == ERROR_TRANSFER)
        report_error(&s->state, NULL);

    bool failed = code != ERROR_NONE && !routine && code != ERROR_NOT_ACTIVE;
    if (failed)
        message = xasprintf("Error %d (%s): %s", (int) code, error_code_name((int) code), sentence);
    else if (!result && plan->kind == PLAN_POSTINSTALL)
        message = xasprintf("The postinstall step of %s has run.", plan->only_partition);
    else if (!result)
        message = xasprintf("The update is installed; slot %s boots next.", slot_name(plan->target_slot));
    metrics_log(&s->state, failed ? LOG_ERR : LOG_INFO, MESSAGE_ATTEMPT_ENDED, code, message ? message : sentence);
}

uint64_t transaction_installed_size(const Slots *s) {
    return state_get_number(&s->state, GROUP_UPDATE, "size");
}

void transaction_note_certificate(Slots *s, const char *origin, const char *fingerprint) {
    const char *known = state_get(&s->state, GROUP_CERTIFICATES, origin);
    size_t count = 0;

    if (known && !streq(known, fingerprint)) {
        char *fields[] = {"MESSAGE_ID=" MESSAGE_CERTIFICATE_CHANGED, NULL};
        log_fields(LOG_WARNING, fields, "The TLS certificate of %s changed from %s to %s.", origin, known, fingerprint);
    }
    for (size_t i = 0; i < s->state.n_entries; i++)
        count += startswith(s->state.entries[i].key, GROUP_CERTIFICATES ".") != NULL;
    if (!known && count >= CERTIFICATES_MAX)
        state_remove_group(&s->state, GROUP_CERTIFICATES);
    state_set(&s->state, GROUP_CERTIFICATES, origin, fingerprint);
}
