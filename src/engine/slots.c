#include "engine/slots.h"

#include <bsd/string.h>
#include <time.h>

#include "base/fileio.h"
#include "base/log.h"

#define REJECTED_MAX 16

static const char *const phase_names[] = {"none",    "writing", "staged",     "switching",  "switched",
                                          "ignored", "trial",   "successful", "rolled-back"};

Phase slots_phase(const Ledger *l) {
    for (size_t i = 0; i < ELEMENTSOF(phase_names); i++)
        if (state_is(&l->state, UPDATE, "phase", phase_names[i]))
            return (Phase) i;
    return PHASE_NONE;
}

void slots_set_phase(Ledger *l, Phase phase) {
    state_set(&l->state, UPDATE, "phase", phase_names[phase]);
    state_set(&l->state, UPDATE, "boot_id", l->boot.boot_id);
}

static int update_slot(const Ledger *l) {
    return slot_from_name(state_get(&l->state, UPDATE, "slot"));
}

static bool other_is_next(const Ledger *l) {
    return l->boot_error.code == ERROR_NONE && l->boot.active == !l->boot.booted;
}

bool slots_rollback_is_pending(const Ledger *l) {
    return other_is_next(l) && state_is(&l->state, "rollback", "boot_id", l->boot.boot_id);
}

bool slots_need_reboot(const Ledger *l) {
    Phase phase = slots_phase(l);

    if (!other_is_next(l) || phase == PHASE_IGNORED)
        return slots_rollback_is_pending(l);
    return phase == PHASE_SWITCHED || l->boot.slots[l->boot.active] == SLOT_TRIAL || slots_rollback_is_pending(l);
}

bool slots_on_trial(const Ledger *l) {
    return l->boot_error.code == ERROR_NONE &&
           (slots_phase(l) == PHASE_TRIAL || l->boot.slots[l->boot.booted] == SLOT_TRIAL);
}

void slots_set_error(Ledger *l, const Error *error) {
    _cleanup_free_ char *sentence = error ? error_sentence(error) : NULL;

    state_set(&l->state, "error", "message", sentence);
    if (error)
        state_set_number(&l->state, "error", "code", error->code);
    else
        state_set(&l->state, "error", "code", NULL);
}

int powerwash_request(const Config *config, int slot, Error *error) {
    _cleanup_free_ char *path = ledger_path(config, "powerwash");
    _cleanup_free_ char *text = xasprintf("Slot=%s\n", slot_name(slot));

    return write_file_atomic(path, text, strlen(text), 0644, error) < 0
               ? error_wrap(error, ERROR_POWERWASH, "POWERWASH")
               : 0;
}

int powerwash_withdraw(const Config *config, Error *error) {
    _cleanup_free_ char *path = ledger_path(config, "powerwash");

    return remove_durably(path, error) < 0 ? error_wrap(error, ERROR_POWERWASH, "POWERWASH") : 0;
}

static void withdraw_powerwash_or_warn(const Ledger *l) {
    Error error;

    if (powerwash_withdraw(l->config, &error) < 0)
        log_warning("%s.", error.message);
}

static char *describe_update(const Ledger *l) {
    const char *version = state_get(&l->state, UPDATE, "version");

    return xasprintf("%s%s in slot %s", version ? "version " : "the update", strempty(version),
                     slot_name(update_slot(l)));
}

static void reject_update(Ledger *l) {
    const char *build = state_get(&l->state, UPDATE, "build"), *oldest = NULL;
    size_t count = 0;

    for (size_t i = l->state.n_entries; i-- > 0;)
        if (startswith(l->state.entries[i].key, REJECTED ".")) {
            oldest = startswith(l->state.entries[i].key, REJECTED ".");
            count++;
        }
    if (count >= REJECTED_MAX)
        state_set(&l->state, REJECTED, oldest, NULL);
    if (build)
        state_set(&l->state, REJECTED, build, strempty(state_get(&l->state, UPDATE, "version")));
}

static void report_not_running(Ledger *l, Phase phase, const Error *error) {
    _cleanup_free_ char *sentence = error_sentence(error);

    slots_set_phase(l, phase);
    slots_set_error(l, error);
    state_set(&l->state, UPDATE, "verdict", sentence);
    metrics_log(&l->state, LOG_ERR, MESSAGE_ROLLED_BACK, error->code, sentence);
}

/* A slot that has only run out of tries can come back as a last resort. */
static void retire_other_slot(Ledger *l) {
    Error error;

    if (boot_mark_bad(l->config, !l->boot.booted, &error) < 0)
        log_warning("Cannot mark the failed slot bad: %s.", error.message);
    ledger_read_boot(l);
}

static void note_rollback(Ledger *l, Phase phase) {
    _cleanup_free_ char *what = describe_update(l);
    const char *reason = state_get(&l->state, "rollback", "reason");
    bool proven = phase == PHASE_SUCCESSFUL;
    Error error;

    /* A proven slot may just have been passed over in the boot menu. */
    if (reason || !proven)
        reject_update(l);
    if (!reason)
        reason = proven                 ? "the bootloader chose the other slot"
                 : phase == PHASE_TRIAL ? "it started, but was never marked good"
                                        : "it never came up";
    error_set(&error, ERROR_ROLLED_BACK, "%s was rolled back: %s", what, reason);
    report_not_running(l, PHASE_ROLLED_BACK, &error);
    state_remove_group(&l->state, PROGRESS);
    state_remove_group(&l->state, "rollback");
    withdraw_powerwash_or_warn(l);

    if (!proven)
        retire_other_slot(l);
}

static void note_ignored(Ledger *l) {
    _cleanup_free_ char *what = describe_update(l);
    Error error;

    error_advise(&error, ERROR_NOT_ACTIVE, "check the boot script and run 'update-enginectl check'",
                 "the bootloader ignored the switch: %s was never tried", what);
    report_not_running(l, PHASE_IGNORED, &error);
}

static void note_trial(Ledger *l) {
    uint64_t switched = state_get_number(&l->state, UPDATE, "switch_time"), now = (uint64_t) time(NULL);

    if (switched > 0 && now > switched)
        metrics_add(&l->state, METRIC_TIME_TO_REBOOT_USEC, (now - switched) * USEC_PER_SEC);
    state_set(&l->state, UPDATE, "switch_time", NULL);
    state_set(&l->state, UPDATE, "verdict", NULL);
    state_remove_group(&l->state, PROGRESS);
    state_remove_group(&l->state, "rollback");
    slots_set_error(l, NULL);
    slots_set_phase(l, PHASE_TRIAL);
    log_info("Slot %s is running on trial.", slot_name(l->boot.booted));
}

static void forget_update(Ledger *l) {
    state_remove_group(&l->state, UPDATE);
    state_remove_group(&l->state, PROGRESS);
}

static void reconcile_switch(Ledger *l, Phase phase, bool rebooted) {
    int slot = update_slot(l);

    if (!rebooted && other_is_next(l)) {
        if (phase == PHASE_SWITCHING)
            slots_set_phase(l, PHASE_SWITCHED);
    } else if (rebooted && other_is_next(l) && l->boot.untried[slot])
        note_ignored(l);
    else if (rebooted && (phase != PHASE_SWITCHING || other_is_next(l)))
        note_rollback(l, phase);
    else {
        /* The switch was never made, or something else undid it. If a power cut hid it, the update gets another try. */
        if (rebooted)
            retire_other_slot(l);
        withdraw_powerwash_or_warn(l);
        slots_set_phase(l, PHASE_STAGED);
    }
}

void slots_reconcile(Ledger *l) {
    Phase phase = slots_phase(l);

    if (state_get(&l->state, UPDATE, "running") && !ledger_is_claimed(l)) {
        Error error;
        error_advise(&error, ERROR_GENERIC, "apply it again to resume",
                     "the last update was cut off by a crash or a loss of power");
        if (phase != PHASE_SWITCHED)
            slots_set_error(l, &error);
        metrics_add(&l->state, METRIC_ABNORMAL_ENDS, 1);
        state_set(&l->state, UPDATE, "running", NULL);
    }
    if (phase == PHASE_NONE || l->boot_error.code != ERROR_NONE || update_slot(l) == SLOT_NONE)
        return;

    bool rebooted = !state_is(&l->state, UPDATE, "boot_id", l->boot.boot_id);
    if (l->boot.booted == update_slot(l)) {
        if (phase == PHASE_WRITING)
            forget_update(l);
        else if (phase != PHASE_TRIAL && phase != PHASE_SUCCESSFUL)
            note_trial(l);
    } else if (phase == PHASE_TRIAL || phase == PHASE_SUCCESSFUL)
        note_rollback(l, phase);
    else if (phase == PHASE_SWITCHING || phase == PHASE_SWITCHED || phase == PHASE_IGNORED)
        reconcile_switch(l, phase, rebooted);
    else if (rebooted && phase != PHASE_ROLLED_BACK) {
        metrics_add(&l->state, METRIC_REBOOTS, 1);
        slots_set_phase(l, phase);
    }
}

static void copy_text(char *to, size_t size, const char *from) {
    strlcpy(to, strempty(from), size);
    text_make_printable(to);
}

void slots_summarise(const Ledger *l, Summary *s) {
    _cleanup_free_ char *boot_error = l->boot_error.code != ERROR_NONE ? error_sentence(&l->boot_error) : NULL;
    Phase phase = slots_phase(l);

    s->boot = l->boot;
    if (boot_error)
        s->boot.active = SLOT_NONE;
    if (slots_need_reboot(l))
        s->result = RESULT_NEED_REBOOT;
    else if (slots_on_trial(l)) {
        s->result = RESULT_ON_TRIAL;
        s->boot.slots[l->boot.booted] = SLOT_TRIAL;
    } else
        s->result = phase == PHASE_SUCCESSFUL    ? RESULT_SUCCESSFUL
                    : phase == PHASE_ROLLED_BACK ? RESULT_ROLLED_BACK
                                                 : RESULT_NOT_ATTEMPTED;
    if (phase == PHASE_SWITCHED && other_is_next(l))
        s->boot.slots[l->boot.active] = SLOT_TRIAL;

    s->error_code = (int) MIN(state_get_number(&l->state, "error", "code"), INT32_MAX);
    copy_text(s->boot_error, SENTENCE_SIZE, boot_error);
    copy_text(s->error_message, SENTENCE_SIZE, state_get(&l->state, "error", "message"));
    copy_text(s->reason, SENTENCE_SIZE, state_get(&l->state, UPDATE, "verdict"));
    copy_text(s->update_version.s, sizeof(Label), state_get(&l->state, UPDATE, "version"));
    copy_text(s->previous_version.s, sizeof(Label), state_get(&l->state, UPDATE, "previous_version"));
    for (int slot = 0; slot < N_SLOTS; slot++) {
        const char *version = state_get(&l->state, VERSIONS, slot_name(slot));
        copy_text(s->versions[slot].s, sizeof(Label),
                  !version && slot == l->boot.booted ? l->config->version : version);
    }
}

int slots_mark_good(Ledger *l, _unused_ void *userdata, Error *error) {
    /* Not ledger_check_boot() first: this is also what repairs a damaged boot state. */
    if (boot_mark_good(l->config, error) < 0)
        return -1;
    if (l->boot_error.code != ERROR_NONE) {
        ledger_read_boot(l);
        slots_reconcile(l);
    }
    if (slots_phase(l) == PHASE_TRIAL && !slots_rollback_is_pending(l)) {
        _cleanup_free_ char *what = describe_update(l);
        _cleanup_free_ char *message = xasprintf("Marked %s good.", what);
        slots_set_phase(l, PHASE_SUCCESSFUL);
        state_set(&l->state, REJECTED, strempty(state_get(&l->state, UPDATE, "build")), NULL);
        metrics_log(&l->state, LOG_INFO, MESSAGE_COMMITTED, ERROR_NONE, message);
    }
    return 0;
}

/* Recorded first: the reason must be there when the other slot comes up. */
static int go_back(Ledger *l, const char *reason, bool give_up, Error *error) {
    int other = !l->boot.booted;

    if (l->boot.slots[other] == SLOT_BAD)
        return error_set(error, ERROR_NO_ROLLBACK, "slot %s holds no bootable system to go back to", slot_name(other));
    state_set(&l->state, "rollback", "boot_id", l->boot.boot_id);
    state_set(&l->state, "rollback", "reason", reason);
    ledger_save(l);
    if ((give_up ? boot_give_up(l->config, error) : boot_prefer(l->config, other, error)) < 0) {
        state_remove_group(&l->state, "rollback");
        return -1;
    }
    log_info("Slot %s boots next: %s.", slot_name(other), reason);
    return 0;
}

int slots_mark_failed(Ledger *l, const char *detail, Error *error) {
    _cleanup_free_ char *reason = xasprintf("it failed its health check%s%.300s%s", isempty(detail) ? "" : " (",
                                            strempty(detail), isempty(detail) ? "" : ")");

    if (ledger_check_boot(l, error) < 0)
        return -1;
    if (!slots_on_trial(l))
        return error_advise(error, ERROR_NO_UPDATE, "use 'update-enginectl rollback' to leave a proven slot",
                            "slot %s is not on trial", slot_name(l->boot.booted));
    return go_back(l, reason, true, error);
}

static int check_quiet(const Ledger *l, Error *error) {
    if (ledger_is_claimed(l))
        return error_set(error, ERROR_BUSY, "an update is in progress");
    return ledger_check_boot(l, error);
}

int slots_rollback(Ledger *l, _unused_ void *userdata, Error *error) {
    Phase phase = slots_phase(l);

    if (check_quiet(l, error) < 0)
        return -1;
    if (slots_rollback_is_pending(l))
        return 0;
    if (slots_need_reboot(l) || phase == PHASE_IGNORED)
        return error_set(error, ERROR_NEEDS_REBOOT, "the other slot holds a new update, not the previous version");
    if (phase == PHASE_WRITING || phase == PHASE_STAGED)
        return error_set(error, ERROR_NO_ROLLBACK, "the previous version has been overwritten");
    return go_back(l, "a rollback was requested", false, error);
}

int slots_disable_other(Ledger *l, Error *error) {
    /* So that a power cut in between is not taken for a rollback. */
    if (slots_phase(l) == PHASE_SWITCHED || slots_phase(l) == PHASE_IGNORED) {
        slots_set_phase(l, PHASE_SWITCHING);
        state_set(&l->state, UPDATE, "verdict", NULL);
        ledger_save(l);
    }
    if (boot_mark_bad(l->config, !l->boot.booted, error) < 0)
        return error_prefix(error, "cannot mark slot %s unbootable", slot_name(!l->boot.booted));
    return powerwash_withdraw(l->config, error);
}

int slots_unswitch(Ledger *l, _unused_ void *userdata, Error *error) {
    Phase phase = slots_phase(l);

    if (check_quiet(l, error) < 0)
        return -1;
    if (slots_rollback_is_pending(l)) {
        if ((slots_on_trial(l) ? boot_activate : boot_prefer)(l->config, l->boot.booted, error) < 0)
            return -1;
        state_remove_group(&l->state, "rollback");
    } else if (slots_need_reboot(l) || phase == PHASE_IGNORED) {
        if (slots_disable_other(l, error) < 0)
            return -1;
        if (slots_phase(l) == PHASE_SWITCHING)
            slots_set_phase(l, PHASE_STAGED);
        log_info("Slot %s boots next again.", slot_name(l->boot.booted));
    }
    return 0;
}

int slots_reset(Ledger *l, void *userdata, Error *error) {
    if (slots_unswitch(l, userdata, error) < 0)
        return -1;
    if (slots_phase(l) == PHASE_WRITING || slots_phase(l) == PHASE_STAGED) {
        state_set(&l->state, BUILDS, slot_name(update_slot(l)), NULL);
        state_set(&l->state, VERSIONS, slot_name(update_slot(l)), NULL);
        forget_update(l);
    }
    slots_set_error(l, NULL);
    return 0;
}
