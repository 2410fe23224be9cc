#include "engine/record.h"

#include <time.h>

#include "base/fileio.h"
#include "base/log.h"
#include "engine/checkpoint.h"
#include "engine/slots.h"

#define CERTIFICATES_MAX 32

/* The metadata of a verified update is kept, so that it can be verified again and activated without its payload. */
static char *metadata_path(const Config *config, size_t index) {
    return xasprintf("%s/metadata-%zu.bin", config->state_directory, index);
}

static bool is_installed(Phase phase) {
    return phase == PHASE_STAGED || phase == PHASE_SWITCHED || phase == PHASE_IGNORED;
}

static int check_may_write(const Ledger *l, Error *error) {
    if (slots_on_trial(l))
        return error_advise(error, ERROR_BUSY, "wait until it is marked good, or roll back",
                            "slot %s is on trial, and the other slot is its only fallback", slot_name(l->boot.booted));
    if (slots_rollback_is_pending(l))
        return error_set(error, ERROR_NEEDS_REBOOT, "a rollback is waiting for a reboot");
    return 0;
}

static int admit_install(const Ledger *l, const Plan *plan, Error *error) {
    /* That depends on the version, so record_begin() decides. */
    if (plan->if_newer)
        return 0;
    if (check_may_write(l, error) < 0)
        return -1;
    return slots_need_reboot(l)
               ? error_set(error, ERROR_NEEDS_REBOOT, "an update is installed and waiting for a reboot")
               : 0;
}

static int admit_installed(const Ledger *l, Plan *plan, Error *error) {
    if (!is_installed(slots_phase(l)))
        return error_advise(error, ERROR_NO_UPDATE, "apply a payload first",
                            "no installed update is waiting in slot %s", slot_name(plan->target_slot));
    if (plan->n_payloads > 0)
        return 0;
    for (size_t i = 0; i < state_get_number(&l->state, UPDATE, "payloads"); i++) {
        _cleanup_free_ char *path = metadata_path(l->config, i);
        if (plan_add_payload(plan, path, -1, 0, 0, NULL, error) < 0)
            return -1;
    }
    return 0;
}

int record_admit(Ledger *l, Plan *plan, Error *error) {
    if (ledger_check_boot(l, error) < 0)
        return -1;
    plan->source_slot = l->boot.booted;
    plan->target_slot = !l->boot.booted;
    if (plan->kind == PLAN_CLEANUP)
        return 0;
    if (ledger_claim(l, error) < 0)
        return -1;
    if ((plan->kind == PLAN_INSTALL ? admit_install(l, plan, error) : admit_installed(l, plan, error)) == 0)
        return 0;
    ledger_release(l);
    return -1;
}

static bool slot_holds(const Ledger *l, int slot, const Plan *plan) {
    return state_is(&l->state, BUILDS, slot_name(slot), DIGEST_HEX(plan->build)) ||
           state_is(&l->state, VERSIONS, slot_name(slot), plan->version);
}

static bool version_was_rejected(const Ledger *l, const char *version) {
    for (size_t i = 0; version && i < l->state.n_entries; i++)
        if (startswith(l->state.entries[i].key, REJECTED ".") && streq(l->state.entries[i].value, version))
            return true;
    return false;
}

/* Why a request with IF_NEWER has nothing to do, or NULL. */
static const char *why_not_newer(const Ledger *l, const Plan *plan, bool rejected) {
    const Config *c = l->config;
    bool same_version = plan->version && c->version && streq(plan->version, c->version);
    bool same_time = !plan->version && plan->timestamp > 0 && (uint64_t) plan->timestamp == c->build_time;
    Phase phase = slots_phase(l);

    if (same_version || same_time || slot_holds(l, plan->source_slot, plan))
        return "is running";
    if ((phase == PHASE_SWITCHED || phase == PHASE_IGNORED) && slot_holds(l, plan->target_slot, plan))
        return phase == PHASE_SWITCHED ? "is installed and waiting for a reboot"
                                       : "is installed, but the bootloader ignored the switch";
    return !plan->force && (rejected || version_was_rejected(l, plan->version)) ? "was rolled back on this device"
                                                                                : NULL;
}

static int check_wanted(const Ledger *l, const Plan *plan, Error *error) {
    _cleanup_free_ char *what = plan->version ? xasprintf("version %.200s", plan->version) : xstrdup("this update");
    bool rejected = state_get(&l->state, REJECTED, DIGEST_HEX(plan->build));
    const char *reason = plan->if_newer ? why_not_newer(l, plan, rejected) : NULL;

    if (reason)
        return error_set(error, ERROR_NO_UPDATE, "%s %s", what, reason);
    if (rejected && !plan->force)
        return error_set(error, ERROR_ROLLED_BACK, "%s was rolled back on this device", what);
    return check_may_write(l, error);
}

static bool is_recorded(const Ledger *l, const Plan *plan) {
    return state_is(&l->state, UPDATE, "build", DIGEST_HEX(plan->build)) &&
           state_is(&l->state, UPDATE, "slot", slot_name(plan->target_slot));
}

static void start_record(Ledger *l, const Plan *plan) {
    State *s = &l->state;
    const char *running = slot_name(plan->source_slot);

    if (!is_recorded(l, plan) || slots_phase(l) == PHASE_ROLLED_BACK)
        metrics_reset(s);
    state_remove_group(s, UPDATE);
    state_remove_group(s, "rollback");
    state_set(s, UPDATE, "build", DIGEST_HEX(plan->build));
    state_set(s, UPDATE, "slot", slot_name(plan->target_slot));
    state_set(s, UPDATE, "version", plan->version);
    if (!state_get(s, VERSIONS, running))
        state_set(s, VERSIONS, running, l->config->version);
    state_set(s, UPDATE, "previous_version", state_get(s, VERSIONS, running));
    state_set(s, UPDATE, "running", "yes");
    state_set(s, BUILDS, slot_name(plan->target_slot), NULL);
    state_set(s, VERSIONS, slot_name(plan->target_slot), NULL);
    slots_set_phase(l, PHASE_WRITING);
    slots_set_error(l, NULL);
    metrics_add(s, METRIC_ATTEMPTS, 1);
}

static int begin_install(Ledger *l, Plan *plan, Error *error) {
    _cleanup_(state_done) State earlier = {0};
    _cleanup_(state_done) State progress = {0};

    if (check_wanted(l, plan, error) < 0 || slots_disable_other(l, error) < 0)
        return -1;

    if (state_is(&l->state, UPDATE, "slot", slot_name(plan->target_slot)))
        state_merge(&earlier, &l->state);
    start_record(l, plan);
    ledger_save(l);
    /* A checkpoint that cannot be withdrawn must not be used: if it were wrong, every attempt would fail. */
    if (!l->unsaved)
        checkpoint_restore(plan, &earlier);

    /* What other payloads had written is about to be overwritten. This is saved before that can happen. */
    checkpoint_store(plan, &progress);
    record_checkpoint(l, &progress);

    _cleanup_free_ char *message = xasprintf("Installing %s%s into slot %s.", plan->version ? "version " : "the update",
                                             strempty(plan->version), slot_name(plan->target_slot));
    metrics_log(&l->state, LOG_INFO, MESSAGE_ATTEMPT_STARTED, ERROR_NONE, message);
    return 0;
}

int record_begin(Ledger *l, Plan *plan, Error *error) {
    if (ledger_check_boot(l, error) < 0)
        return -1;
    if (plan->kind == PLAN_INSTALL)
        return begin_install(l, plan, error);

    if (!is_recorded(l, plan))
        return error_advise(error, ERROR_GENERIC, "pass its own metadata, or none",
                            "this is not the update that is installed in slot %s", slot_name(plan->target_slot));
    checkpoint_restore(plan, &l->state);
    plan->powerwash = state_get(&l->state, UPDATE, "powerwash");
    plan->postinstall_done = plan->kind == PLAN_ACTIVATE && state_get(&l->state, UPDATE, "postinstall_done");
    for (size_t i = 0; i < plan->n_targets; i++) {
        plan->targets[i].written = plan->targets[i].image.size;
        plan->targets[i].verity_next = target_verity_steps(&plan->targets[i]);
    }
    return 0;
}

void record_checkpoint(Ledger *l, const State *progress) {
    state_remove_group(&l->state, PROGRESS);
    state_merge(&l->state, progress);
}

static void record_installed(Ledger *l, const Plan *plan) {
    for (size_t i = 0; i < plan->n_payloads; i++) {
        const Buffer *raw = &plan->payloads[i]->probe.metadata.raw;
        _cleanup_free_ char *path = metadata_path(l->config, i);
        Error error;

        if (write_file_atomic(path, raw->data, raw->size, 0644, &error) < 0)
            log_warning("Activating this update later will need its metadata: %s.", error.message);
    }
    state_set_number(&l->state, UPDATE, "payloads", plan->n_payloads);
    state_set(&l->state, UPDATE, "powerwash", plan->powerwash ? "yes" : NULL);
    state_set(&l->state, BUILDS, slot_name(plan->target_slot), DIGEST_HEX(plan->build));
    state_set(&l->state, VERSIONS, slot_name(plan->target_slot), plan->version);
    slots_set_phase(l, PHASE_STAGED);
}

int record_finish(Ledger *l, const Plan *plan, Error *error) {
    Error ignored;

    if (plan->kind == PLAN_INSTALL)
        record_installed(l, plan);
    if (plan->postinstall_done)
        state_set(&l->state, UPDATE, "postinstall_done", "yes");
    if (!plan->switch_slot)
        return error_set(error, ERROR_NOT_ACTIVE, "the update is installed in slot %s, which is not set to boot",
                         slot_name(plan->target_slot));

    state_set(&l->state, UPDATE, "verdict", NULL);
    state_set_number(&l->state, UPDATE, "switch_time", (uint64_t) time(NULL));
    slots_set_phase(l, PHASE_SWITCHING);
    ledger_save(l);
    if ((plan->powerwash && powerwash_request(l->config, plan->target_slot, error) < 0) ||
        boot_activate(l->config, plan->target_slot, error) < 0) {
        /* The switch may have gone through in part, and a failure must leave the running slot the default. */
        boot_mark_bad(l->config, plan->target_slot, &ignored);
        powerwash_withdraw(l->config, &ignored);
        slots_set_phase(l, PHASE_STAGED);
        return error_prefix(error, "cannot switch to slot %s", slot_name(plan->target_slot));
    }
    slots_set_phase(l, PHASE_SWITCHED);
    return 0;
}

void record_discard(Ledger *l, const Plan *plan) {
    Error error;

    state_remove_group(&l->state, PROGRESS);
    state_set(&l->state, BUILDS, slot_name(plan->target_slot), NULL);
    state_set(&l->state, VERSIONS, slot_name(plan->target_slot), NULL);
    slots_set_phase(l, PHASE_WRITING);
    if (plan->kind != PLAN_INSTALL &&
        (boot_mark_bad(l->config, plan->target_slot, &error) < 0 || powerwash_withdraw(l->config, &error) < 0))
        log_warning("Cannot undo the switch: %s.", error.message);
}

void record_end(Ledger *l, const Plan *plan, const Error *result) {
    ErrorCode code = result ? result->code : ERROR_NONE;
    _cleanup_free_ char *sentence = result ? error_sentence(result) : NULL;
    _cleanup_free_ char *message = NULL;

    if (plan->kind == PLAN_CLEANUP)
        return;
    ledger_release(l);
    state_set(&l->state, UPDATE, "running", NULL);
    /* A poll that finds nothing is no news, and must not wear the flash. */
    if (code != ERROR_NO_UPDATE)
        slots_set_error(l, result);

    bool failed = code != ERROR_NONE && code != ERROR_NO_UPDATE && code != ERROR_NOT_ACTIVE;
    if (failed)
        message = xasprintf("Error %d (%s): %s", (int) code, error_code_name((int) code), sentence);
    else if (!result && plan->kind == PLAN_POSTINSTALL)
        message = xasprintf("The postinstall step of %s has run.", plan->only_partition);
    else if (!result)
        message = xasprintf("The update is installed; slot %s boots next.", slot_name(plan->target_slot));
    metrics_log(&l->state, failed ? LOG_ERR : LOG_INFO, MESSAGE_ATTEMPT_ENDED, code, message ? message : sentence);
}

void record_certificate(Ledger *l, const char *origin, const char *fingerprint) {
    const char *known = state_get(&l->state, "certificate", origin);
    size_t count = 0;

    if (known && !streq(known, fingerprint)) {
        char *fields[] = {"MESSAGE_ID=" MESSAGE_CERTIFICATE_CHANGED, NULL};
        log_fields(LOG_WARNING, fields, "The TLS certificate of %s changed from %s to %s.", origin, known, fingerprint);
    }
    for (size_t i = 0; i < l->state.n_entries; i++)
        count += startswith(l->state.entries[i].key, "certificate.") != NULL;
    if (!known && count >= CERTIFICATES_MAX)
        state_remove_group(&l->state, "certificate");
    state_set(&l->state, "certificate", origin, fingerprint);
}
