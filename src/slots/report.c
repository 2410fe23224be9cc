#include "slots/report.h"

#include <time.h>

#include "base/log.h"
#include "slots/metrics.h"

#define GROUP_ERROR "error"
#define CHECK_ADVICE "check the boot script and run 'update-enginectl check'"

const char *last_result_name(LastResult result) {
    static const char *const names[] = {"not-attempted", "need-reboot", "on-trial",
                                        "successful",    "rolled-back", "wrong-version"};
    return names[result];
}

int report_answer(Answer answer, const Facts *facts, const Event *event, Error *error) {
    const char *here = slot_name(facts->boot->booted), *there = slot_name(!facts->boot->booted);
    const char *version = event->release.version;
    _cleanup_free_ char *what = version ? xasprintf("version %.200s", version) : xstrdup("this update");

    switch (answer) {
    case ANSWER_YES:
        return 0;
    case ANSWER_BUSY:
        return error_set(error, ERROR_BUSY, "an update is in progress");
    case ANSWER_ON_TRIAL:
        return error_advise(error, ERROR_BUSY, "wait until it is marked good, or roll back",
                            "slot %s is on trial, and the other slot is its only fallback", here);
    case ANSWER_NOT_MARKED_GOOD:
        return error_advise(error, ERROR_BUSY, "wait for the boot to complete, or run 'update-enginectl mark-good'",
                            "slot %s has not been marked good in this boot, and the other slot is its only fallback",
                            here);
    case ANSWER_NOT_ON_TRIAL:
        return error_advise(error, ERROR_NO_UPDATE, "use 'update-enginectl rollback' to leave a proven slot",
                            "slot %s is not on trial", here);
    case ANSWER_UPDATE_WAITS:
        return error_set(error, ERROR_NEEDS_REBOOT, "an update is installed and waiting for a reboot");
    case ANSWER_ROLLBACK_WAITS:
        return error_set(error, ERROR_NEEDS_REBOOT, "a rollback is waiting for a reboot");
    case ANSWER_NOTHING_INSTALLED:
        return error_advise(error, ERROR_NO_UPDATE, "apply a payload first",
                            "no installed update is waiting in slot %s", there);
    case ANSWER_ANOTHER_INSTALLED:
        return error_advise(error, ERROR_GENERIC, "pass its own metadata, or none",
                            "this is not the update that is installed in slot %s", there);
    case ANSWER_NO_FALLBACK:
        return error_set(error, ERROR_NO_ROLLBACK, "slot %s holds no bootable system to go back to", there);
    case ANSWER_FALLBACK_IS_NEW:
        return error_set(error, ERROR_NEEDS_REBOOT, "the other slot holds a new update, not the previous version");
    case ANSWER_FALLBACK_OVERWRITTEN:
        return error_set(error, ERROR_NO_ROLLBACK, "the previous version has been overwritten");
    case ANSWER_REJECTED:
    case ANSWER_WAS_ROLLED_BACK:
        return error_set(error, answer == ANSWER_REJECTED ? ERROR_ROLLED_BACK : ERROR_NO_UPDATE,
                         "%s was rolled back on this device", what);
    case ANSWER_IS_RUNNING:
        return error_set(error, ERROR_NO_UPDATE, "%s is running", what);
    case ANSWER_IS_MISLABELLED:
        return error_advise(error, ERROR_NO_UPDATE, "give the image's IMAGE_VERSION to --image-version",
                            "%s was installed in slot %s, and came up as version %.200s", what, here, facts->version);
    case ANSWER_IS_STAGED:
        return error_set(error, ERROR_NO_UPDATE, "%s is installed and waiting to be activated", what);
    case ANSWER_IS_WAITING:
        return error_set(error, ERROR_NO_UPDATE, "%s is installed and waiting for a reboot", what);
    case ANSWER_WAS_IGNORED:
        return error_set(error, ERROR_NO_UPDATE, "%s is installed, but the bootloader ignored the switch", what);
    case ANSWER_MERGE_WAITS:
        return report_merging(error);
    case ANSWER_NOTHING_TO_MERGE:
        return error_set(error, ERROR_NO_UPDATE, "slot %s is no snapshot that has been marked good", here);
    case ANSWER_FORGETFUL:
        break;
    }
    return report_forgetful(error);
}

int report_merging(Error *error) {
    return error_advise(error, ERROR_BUSY, "run 'update-enginectl cleanup' to wait for the end",
                        "the last update has not finished merging");
}

int report_forgetful(Error *error) {
    return error_advise(
        error, ERROR_DECLINED, "put StateDirectory= on lasting, writable storage, or apply the update without IF_NEWER",
        "an unattended update is declined, because a failure could not be remembered: %s", error->message);
}

void report_error(State *state, const Error *error) {
    _cleanup_free_ char *sentence = error ? error_sentence(error) : NULL;

    state_set(state, GROUP_ERROR, "message", sentence);
    if (error)
        state_set_number(state, GROUP_ERROR, "code", error->code);
    else
        state_set(state, GROUP_ERROR, "code", NULL);
}

int report_error_code(const State *state) {
    return (int) MIN(state_get_number(state, GROUP_ERROR, "code"), INT32_MAX);
}

const char *report_error_message(const State *state) {
    return state_get(state, GROUP_ERROR, "message");
}

static char *describe(const char *version, int slot) {
    return xasprintf("%s%.200s in slot %s", version ? "version " : "the update", strempty(version), slot_name(slot));
}

static void word_verdict(const Update *u, const News *news, int booted, Error *ret) {
    static const char *const rollback_reasons[] = {
        [CAUSE_NEVER_UP] = "it never came up",
        [CAUSE_NEVER_MARKED_GOOD] = "it was never marked good",
        [CAUSE_PASSED_OVER] = "the bootloader chose the other slot",
    };
    _cleanup_free_ char *what = describe(u->release.version, u->slot);

    switch (news->cause) {
    case CAUSE_NEVER_TRIED:
        error_advise(ret, ERROR_NOT_ACTIVE, CHECK_ADVICE, "the bootloader ignored the switch: %s was never tried",
                     what);
        break;
    case CAUSE_SKIPPED:
        error_advise(ret, ERROR_NOT_ACTIVE, "reboot to try it again, or run 'update-enginectl reset' to drop it",
                     "slot %s came up, though %s has tries left", slot_name(booted), what);
        break;
    case CAUSE_WRONG_VERSION:
        error_advise(
            ret, ERROR_NOT_ACTIVE,
            "check that the boot entry starts this slot, and that --image-version is the image's IMAGE_VERSION",
            "%s came up as version %.200s", what, news->detail);
        break;
    case CAUSE_RETURN_FAILED:
        error_set(ret, ERROR_NO_ROLLBACK, "the rollback to slot %s failed: %s", slot_name(!booted),
                  news->detail ? news->detail : "it was never marked good");
        break;
    case CAUSE_RETURN_IGNORED:
        error_advise(ret, ERROR_NO_ROLLBACK, CHECK_ADVICE, "the bootloader ignored the rollback to slot %s",
                     slot_name(!booted));
        break;
    default:
        error_set(ret, ERROR_ROLLED_BACK, "%s was rolled back: %s", what,
                  news->cause == CAUSE_DEPARTED ? news->detail : rollback_reasons[news->cause]);
    }
}

static void note_arrival(State *state) {
    uint64_t switched = state_get_number(state, GROUP_UPDATE, "switch_time"), now = (uint64_t) time(NULL);

    if (switched > 0 && now > switched)
        metrics_add(state, METRIC_TIME_TO_REBOOT_USEC, (now - switched) * USEC_PER_SEC);
    state_set(state, GROUP_UPDATE, "switch_time", NULL);
}

void report_record(State *state, const Record *record, const News *news, int booted) {
    const Update *u = &record->update;
    _cleanup_free_ char *sentence = NULL;
    Record worded = *record;
    Error verdict;

    if (news->cause != CAUSE_NONE) {
        word_verdict(u, news, booted, &verdict);
        worded.verdict = sentence = error_sentence(&verdict);
    }
    if (news->new_update)
        state_remove_group(state, GROUP_UPDATE);
    /* A checkpoint is of use only while the slot is as we left it. */
    if (u->phase == PHASE_NONE || u->phase >= PHASE_TRIAL || !u->release.build)
        state_remove_group(state, GROUP_PROGRESS);
    record_store(&worded, state);

    if (news->rebooted)
        metrics_add(state, METRIC_REBOOTS, 1);
    if (news->arrived)
        note_arrival(state);
    if (news->arrived && !news->committed)
        log_info("Slot %s is running on trial.", slot_name(booted));
    if (sentence || news->arrived || news->reset)
        report_error(state, sentence ? &verdict : NULL);
    if (sentence)
        metrics_log(state, LOG_ERR, MESSAGE_ROLLED_BACK, verdict.code, sentence);
    if (news->committed) {
        _cleanup_free_ char *what = describe(record->holds[u->slot].version, u->slot);
        _cleanup_free_ char *message = xasprintf("Marked %s good.", what);
        metrics_log(state, LOG_INFO, MESSAGE_COMMITTED, ERROR_NONE, message);
    }
}
