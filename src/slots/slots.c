#include "slots/slots.h"

#include <bsd/string.h>
#include <fcntl.h>
#include <sys/stat.h>
#include <unistd.h>

#include "base/fileio.h"
#include "base/log.h"
#include "base/ubi-volume.h"
#include "boot/boot.h"
#include "slots/directory.h"
#include "slots/report.h"
#include "storage/snapshot-set.h"

/* Bytes of the lock file. It is private, or any user could hold up updates. */
enum {
    LOCK_TRANSACTION,
    LOCK_CLAIM
};

typedef struct Entry {
    Slots *slots;
    Transaction run;
    JobDone done;
    void *userdata;
    Summary *summary; /* NULL for a light transaction */
    Metrics metrics;
} Entry;

static int lock_byte(const Slots *s, int command, short type, off_t byte) {
    struct flock lock = {.l_type = type, .l_whence = SEEK_SET, .l_start = byte, .l_len = 1};

    return fcntl(s->lock_fd, command, &lock) < 0 ? -1 : lock.l_type;
}

/* Where no lock file can be made, the first partition stands in for it. That allows only read locks, which is
 * enough for claims, and transactions have no state file to guard. */
static void open_lock(Slots *s) {
    _cleanup_free_ char *path = directory_path(s->config, "lock");
    Error ignored;

    closep(&s->lock_fd);
    make_directories(s->config->state_directory, 0755, &ignored);
    s->lock_fd = open(path, O_RDWR | O_CREAT | O_NOFOLLOW | O_CLOEXEC, 0600);
    s->has_lock_file = s->lock_fd >= 0;
    if (s->has_lock_file || s->config->n_partitions == 0)
        return;

    /* A UBI volume cannot be written while it is open elsewhere. */
    const char *first = s->config->partitions[0].path[0];
    UbiVolume unused;
    s->lock_fd = open(ubi_volume_describe(first, &unused) ? "/dev/ubi_ctrl" : first, O_RDONLY | O_NONBLOCK | O_CLOEXEC);
}

/* Somebody may have wiped the directory. */
static bool has_live_lock_file(const Slots *s) {
    struct stat st;

    return s->has_lock_file && fstat(s->lock_fd, &st) == 0 && st.st_nlink > 0;
}

static bool claimed_elsewhere(const Slots *s) {
    return lock_byte(s, F_OFD_GETLK, F_WRLCK, LOCK_CLAIM) == F_RDLCK;
}

static void unclaim(Slots *s) {
    lock_byte(s, F_OFD_SETLK, F_UNLCK, LOCK_CLAIM);
    s->claimed = false;
}

int slots_claim(Slots *s, Error *error) {
    if (s->claimed)
        return error_set(error, ERROR_BUSY, "another update is in progress");

    /* Locking before looking: of two that race, at least one sees the other. */
    lock_byte(s, F_OFD_SETLK, F_RDLCK, LOCK_CLAIM);
    s->claimed = !claimed_elsewhere(s);
    if (s->claimed)
        return 0;
    unclaim(s);
    return error_set(error, ERROR_BUSY, "another update is in progress in another process");
}

void slots_note_writing(Slots *s) {
    state_set(&s->state, GROUP_UPDATE, "running", "yes");
    /* An update that somebody asked for in person is the way out of a file that can never be read. */
    s->loaded = true;
}

void slots_release(Slots *s) {
    state_set(&s->state, GROUP_UPDATE, "running", NULL);
    unclaim(s);
}

static void note_abnormal_end(Slots *s) {
    Phase phase = record_load(&s->state).update.phase;
    Error error;

    if (!state_get(&s->state, GROUP_UPDATE, "running") || s->claimed || claimed_elsewhere(s))
        return;
    error_advise(&error, ERROR_GENERIC, "apply it again to resume",
                 "the last update was cut off by a crash or a loss of power");
    if (phase <= PHASE_SWITCHING)
        report_error(&s->state, &error);
    metrics_add(&s->state, METRIC_ABNORMAL_ENDS, 1);
    state_set(&s->state, GROUP_UPDATE, "running", NULL);
}

static void load(Slots *s) {
    if (s->unsaved)
        return;
    /* A read that fails says nothing about the file, so what we knew still counts. */
    if (directory_load(s->config, &s->state, &s->load_error) < 0) {
        log_warning("%s.", s->load_error.message);
        return;
    }
    if (!s->loaded)
        s->state.changed |= !directory_has_room(s->config);
    s->loaded = true;
}

/* Unless it is forced, it spares the flash when nothing has changed. */
static int save(Slots *s, bool force, Error *error) {
    /* What could not be read may well be whole, and must not be replaced by nothing. */
    if (!s->loaded) {
        *error = s->load_error;
        return -1;
    }
    if (!force && !s->state.changed)
        return 0;

    bool failed = directory_save(s->config, &s->state, error) < 0;
    if (failed && !s->unsaved)
        log_warning("Resume is off: %s.", error->message);
    s->unsaved = s->state.changed = failed;
    return failed ? -1 : 0;
}

/* The machine never sees an unsettled state, in which a switch that is still to be renewed looks like a failure. */
static int read_settled(const Config *config, BootState *ret, Error *error) {
    if (boot_read(config, ret, error) < 0)
        return -1;
    if (!ret->table.unsettled || ret->booted == SLOT_NONE)
        return 0;
    if (boot_change(config, &(BootChange){.first = SLOT_NONE}, error) < 0 || boot_read(config, ret, error) < 0)
        return -1;
    if (ret->table.set_this_boot)
        log_info("Slot %s has not come up, and boots next once more.", slot_name(ret->table.first));
    return 0;
}

static void read_boot(Slots *s) {
    if (read_settled(s->config, &s->boot, &s->boot_error) < 0)
        error_prefix(&s->boot_error, "the boot state is unknown");
    else if (s->boot.booted == SLOT_NONE)
        s->boot_error = s->boot.doubt;
    else if (snapshots_read(s->config, &s->snapshot, &s->boot_error) < 0)
        error_prefix(&s->boot_error, "the state of the snapshots is unknown");
    else
        s->boot_error.code = ERROR_NONE;
}

int slots_check_boot(const Slots *s, Error *error) {
    if (s->boot_error.code == ERROR_NONE)
        return 0;
    *error = s->boot_error;
    return -1;
}

/* That this boot was marked good is kept in the state, and under systemd also in /run, which outlives its loss. */
static char *passed_path(const Slots *s) {
    const char *folder = strempty(getenv("RUNTIME_DIRECTORY"));

    return isempty(folder) ? NULL
                           : xasprintf("%.*s/passed-%s", (int) strcspn(folder, ":"), folder, slot_name(s->boot.booted));
}

static bool has_passed(const Slots *s) {
    _cleanup_free_ char *path = passed_path(s);

    return state_is(&s->state, "passed", slot_name(s->boot.booted), s->boot.boot_id) ||
           (path && access(path, F_OK) == 0);
}

static int note_passed_boot(Slots *s, Error *error) {
    _cleanup_free_ char *path = passed_path(s);

    state_remove_group(&s->state, "passed");
    state_set(&s->state, "passed", slot_name(s->boot.booted), s->boot.boot_id);
    return path ? write_file_atomic(path, "", 0, 0644, error) : 0;
}

static Facts gather_facts(const Slots *s) {
    return (Facts){
        .boot = &s->boot,
        .snapshot = s->snapshot,
        .version = s->config->version,
        .version_is_own = s->config->version_is_own,
        .passed = s->boot.opaque && has_passed(s),
    };
}

static int change_boot(Slots *s, const BootChange *change, Error *error) {
    int first = change->first, other = !s->boot.booted;

    if (boot_change(s->config, change, error) == 0)
        return 0;
    if (first == other)
        return error_prefix(error, "cannot switch to slot %s", slot_name(other));
    return change->marks[other] == MARK_BAD ? error_prefix(error, "cannot mark slot %s unbootable", slot_name(other))
                                            : -1;
}

static int carry_out(Slots *s, const Write *w, Error *error) {
    bool needed = w->on_failure >= FAILURE_REFUSE;

    switch (w->type) {
    case WRITE_RECORD:
        report_record(&s->state, &w->record, &w->news, s->boot.booted);
        return save(s, needed, error) == 0 ? 0 : needed ? report_forgetful(error) : -1;
    case WRITE_BOOT:
        return change_boot(s, &w->change, error);
    case WRITE_SNAPSHOT:
        return snapshots_change(s->config, w->snapshot.phase, w->snapshot.slot, error);
    case WRITE_PASSED:
        return note_passed_boot(s, error);
    case WRITE_POWERWASH:
        return directory_request_powerwash(s->config, !s->boot.booted, error);
    case WRITE_NO_POWERWASH:
        return directory_withdraw_powerwash(s->config, error);
    }
    return 0;
}

/* Returns how a failed write ended the transition, or FAILURE_GO_ON. */
static OnFailure carry_out_all(Slots *s, const Transition *transition, Error *error) {
    for (const Write *w = transition->writes; w < transition->writes + transition->n_writes; w++) {
        if (carry_out(s, w, error) == 0)
            continue;
        if (w->on_failure != FAILURE_GO_ON)
            return w->on_failure;
        if (w->type != WRITE_RECORD)
            log_warning("%s.", error->message);
    }
    return FAILURE_GO_ON;
}

static bool changes_facts(const Transition *transition) {
    for (size_t i = 0; i < transition->n_writes; i++)
        if (transition->writes[i].type == WRITE_BOOT || transition->writes[i].type == WRITE_SNAPSHOT)
            return true;
    return false;
}

static int take_transition(Slots *s, const Event *event, bool busy, Error *error) {
    /* The transition borrows from this copy, while the state itself changes. */
    _cleanup_(state_done) State before = {0};
    Error failure, undo_failure;
    Transition transition;

    if (slots_check_boot(s, error) < 0)
        return -1;
    state_merge(&before, &s->state);

    Record record = record_load(&before);
    Facts facts = gather_facts(s);
    facts.busy = busy;
    facts.forgetful = event->unattended && directory_check_lasting(s->config, error) < 0;
    machine_transition(&record, &facts, event, &transition);

    OnFailure end = carry_out_all(s, &transition, &failure);
    int r = report_answer(transition.answer, &facts, event, error);
    if (changes_facts(&transition))
        read_boot(s);
    if (end == FAILURE_UNDO &&
        take_transition(s, &(Event){.type = EVENT_DEACTIVATE, .force = true}, false, &undo_failure) < 0)
        log_warning("Cannot undo the switch: %s.", undo_failure.message);
    if (end < FAILURE_REFUSE)
        return r;
    *error = failure;
    return -1;
}

static void look(Slots *s) {
    Error error;

    /* The summary shows a boot state that is unknown. */
    if (s->boot_error.code == ERROR_NONE && take_transition(s, &(Event){.type = EVENT_LOOK}, false, &error) < 0)
        log_warning("%s.", error.message);
}

int slots_handle(Slots *s, const Event *event, Error *error) {
    bool from_attempt = event->type < EVENT_MARK_GOOD;

    if (event->type == EVENT_MARK_GOOD && s->boot_error.code != ERROR_NONE) {
        if (boot_repair(s->config, error) < 0)
            return -1;
        read_boot(s);
        look(s);
    }

    int next = s->boot.active;
    if (take_transition(s, event, !from_attempt && (s->claimed || claimed_elsewhere(s)), error) < 0)
        return -1;
    if (!from_attempt && s->boot.active != next && s->boot.active != SLOT_NONE)
        log_info("Slot %s boots next.", slot_name(s->boot.active));
    return 0;
}

static void copy_text(char *to, size_t size, const char *from) {
    strlcpy(to, strempty(from), size);
    text_make_printable(to);
}

static void summarise(const Slots *s, Summary *ret) {
    Record record = record_load(&s->state);
    Facts facts = gather_facts(s);
    SlotsStatus status = {.active = SLOT_NONE, .versions = {record.holds[0].version, record.holds[1].version}};

    if (s->boot_error.code == ERROR_NONE)
        status = machine_status(&record, &facts);
    *ret = (Summary){.booted = s->boot.booted,
                     .active = status.active,
                     .snapshot = s->snapshot,
                     .boot_error = s->boot_error,
                     .result = status.result,
                     .leaving = status.leaving,
                     .merge_is_due = status.merge_is_due,
                     .error_code = report_error_code(&s->state)};
    copy_text(ret->error_message, SENTENCE_SIZE, report_error_message(&s->state));
    copy_text(ret->reason, SENTENCE_SIZE, record.verdict);
    copy_text(ret->update_version.s, sizeof(Label), record.update.release.version);
    copy_text(ret->previous_version.s, sizeof(Label), record.update.previous_version);
    for (int slot = 0; slot < N_SLOTS; slot++) {
        ret->slots[slot] = status.slots[slot];
        copy_text(ret->versions[slot].s, sizeof(Label), status.versions[slot]);
    }
}

static int entry_run(void *userdata, Error *error) {
    Entry *e = userdata;
    Slots *s = e->slots;
    Error logged;

    if (!s->claimed && !has_live_lock_file(s))
        open_lock(s);
    lock_byte(s, F_OFD_SETLKW, F_WRLCK, LOCK_TRANSACTION);
    load(s);
    if (e->summary) {
        read_boot(s);
        look(s);
        note_abnormal_end(s);
    }

    int r = e->run ? e->run(s, e->userdata, error) : 0;
    if (e->summary && e->run)
        look(s);
    save(s, false, &logged);
    if (e->summary)
        summarise(s, e->summary);
    e->metrics = metrics_get(&s->state);
    lock_byte(s, F_OFD_SETLK, F_UNLCK, LOCK_TRANSACTION);
    return r;
}

static void entry_on_done(void *userdata, const Error *error) {
    _cleanup_free_ Entry *e = userdata;
    Slots *s = e->slots;

    if (e->summary) {
        s->summary = *e->summary;
        free(e->summary);
    }
    s->summary.metrics = e->metrics;
    if (e->done)
        e->done(e->userdata, error);
    s->changed(s->userdata);
}

static void submit(Entry entry) {
    pool_submit(entry.slots->lane, entry_run, entry_on_done, xmemdup(&entry, sizeof(entry)));
}

void slots_submit(Slots *s, Transaction run, JobDone done, void *userdata) {
    submit((Entry){.slots = s, .run = run, .done = done, .userdata = userdata, .summary = NEW(Summary, 1)});
}

void slots_submit_light(Slots *s, Transaction run, JobDone done, void *userdata) {
    submit((Entry){.slots = s, .run = run, .done = done, .userdata = userdata});
}

Slots *slots_new(sd_event *event, const Config *config, Callback changed, void *userdata) {
    Slots *s = NEW(Slots, 1);

    s->config = config;
    s->lock_fd = -1;
    s->lane = pool_new(event, 1);
    s->summary.booted = s->summary.active = SLOT_NONE;
    s->changed = changed;
    s->userdata = userdata;
    return s;
}

void slots_free(Slots *s) {
    pool_free(s->lane);
    state_done(&s->state);
    closep(&s->lock_fd);
    free(s);
}
