#include "fleet/standing.h"

#include "slots/directory.h"
#include "slots/report.h"

static bool equal(const char *a, const char *b) {
    return a && b && streq(a, b);
}

static bool has_result(const EngineStatus *status, LastResult result) {
    return streq(status->result, last_result_name(result));
}

static Place fail(Error *failure, ErrorCode code, const char *reason, const char *otherwise) {
    error_from_sentence(failure, code, isempty(reason) ? otherwise : reason);
    return PLACE_FAILED;
}

static bool was_rejected(const Record *r, const Job *job) {
    for (size_t i = 0; i < r->n_rejected; i++)
        if (equal(r->rejected[i].build, job->build))
            return true;
    return false;
}

static Place place_running(const Record *r, const EngineStatus *status, int booted, Error *failure) {
    /* A slot that is being left gets its verdict from the other. */
    if (has_result(status, RESULT_ON_TRIAL) || (has_result(status, RESULT_NEED_REBOOT) && r->departure.from == booted))
        return PLACE_ON_TRIAL;
    if (has_result(status, RESULT_WRONG_VERSION))
        return fail(failure, ERROR_NOT_ACTIVE, status->reason, "The update came up as another version.");
    return PLACE_GOOD;
}

static Place place_in_other_slot(const Record *r, const EngineStatus *status, const Job *job, Error *failure) {
    switch (r->update.phase) {
    case PHASE_WRITING:
        return PLACE_WRITING;
    case PHASE_STAGED:
        return PLACE_STAGED;
    case PHASE_IGNORED:
        return fail(failure, ERROR_NOT_ACTIVE, status->reason, "The bootloader ignored the switch.");
    default:
        if (r->update.phase != PHASE_ROLLED_BACK && !has_result(status, RESULT_ROLLED_BACK))
            return has_result(status, RESULT_NEED_REBOOT) ? PLACE_SWITCHED : PLACE_STAGED;
        /* One that was only passed over in the boot menu, before this order, gets another try. */
        return job->begun || job->installed || was_rejected(r, job)
                   ? fail(failure, ERROR_ROLLED_BACK, status->reason, "The update was rolled back.")
                   : PLACE_ABSENT;
    }
}

static Place find_place(const Config *config, const Record *r, const EngineStatus *status, const Job *job,
                        Error *failure) {
    int booted = slot_from_name(status->booted);
    const char *running = r->holds[booted].build;

    if (equal(r->update.release.build, job->build))
        return r->update.slot == booted ? place_running(r, status, booted, failure)
                                        : place_in_other_slot(r, status, job, failure);
    /* A system from the factory is known only by its version. */
    if (running ? streq(running, job->build) : equal(config->version, job->version))
        return place_running(r, status, booted, failure);
    if (equal(config->version, job->version))
        return fail(failure, ERROR_NO_UPDATE, NULL, "This version is running, from other images; give it a new one.");
    if (was_rejected(r, job))
        return fail(failure, ERROR_ROLLED_BACK, NULL, "This update was rolled back on this device.");
    if (job->installed)
        return fail(failure, ERROR_CANCELLED, NULL, "The update was installed, and then dropped on the device.");
    return PLACE_ABSENT;
}

int standing_find(const Config *config, const EngineStatus *status, const Job *job, Standing *ret, Error *error) {
    _cleanup_(state_done) State state = {0};

    *ret = (Standing){PLACE_ABSENT, {0}};
    if (!job->build)
        return 0;
    if (*status->boot_error)
        return error_from_sentence(error, ERROR_GENERIC, status->boot_error);
    if (slot_from_name(status->booted) == SLOT_NONE)
        return error_advise(error, ERROR_GENERIC, "run 'update-enginectl check'", "the running slot is unknown");
    if (directory_load(config, &state, error) < 0)
        return -1;

    const Record record = record_load(&state);
    ret->place = find_place(config, &record, status, job, &ret->failure);
    return 0;
}

void standing_adopt_installed(const Config *config, Job *job) {
    _cleanup_(state_done) State state = {0};
    Error ignored;

    if (directory_load(config, &state, &ignored) < 0)
        return;

    const Release installed = record_load(&state).update.release;
    if (!installed.build)
        return;
    set_string(&job->build, installed.build);
    set_string(&job->version, installed.version);
}
