#include "engine/ledger.h"

#include <errno.h>
#include <fcntl.h>
#include <unistd.h>

#include "base/fileio.h"
#include "base/log.h"
#include "engine/slots.h"

#define STATE_SIZE_MAX (16 * MIB)

/* Bytes of the lock file. It is private, or any user could hold up updates. */
enum {
    LOCK_TRANSACTION,
    LOCK_CLAIM
};

typedef struct Entry {
    Ledger *ledger;
    Transaction run;
    JobDone done;
    void *userdata;
    Summary *summary; /* NULL for a light transaction */
    Metrics metrics;
} Entry;

const char *last_result_name(LastResult result) {
    static const char *const names[] = {"not-attempted", "need-reboot", "on-trial", "successful", "rolled-back"};
    return names[result];
}

char *ledger_path(const Config *config, const char *name) {
    return xasprintf("%s/%s", config->state_directory, name);
}

static int lock_byte(const Ledger *l, int command, short type, off_t byte) {
    struct flock lock = {.l_type = type, .l_whence = SEEK_SET, .l_start = byte, .l_len = 1};

    return fcntl(l->lock_fd, command, &lock) < 0 ? -1 : lock.l_type;
}

/* Where no lock file can be made, the first partition stands in for it. That allows only read locks, which is
 * enough for claims, and transactions have no state file to guard. */
static void open_lock(Ledger *l) {
    _cleanup_free_ char *path = ledger_path(l->config, "lock");
    Error ignored;

    closep(&l->lock_fd);
    make_directories(l->config->state_directory, 0755, &ignored);
    l->lock_fd = open(path, O_RDWR | O_CREAT | O_NOFOLLOW | O_CLOEXEC, 0600);
    l->has_lock_file = l->lock_fd >= 0;
    if (!l->has_lock_file && l->config->n_partitions > 0)
        l->lock_fd = open(l->config->partitions[0].path[0], O_RDONLY | O_NONBLOCK | O_CLOEXEC);
}

static bool claimed_elsewhere(const Ledger *l) {
    return lock_byte(l, F_OFD_GETLK, F_WRLCK, LOCK_CLAIM) == F_RDLCK;
}

bool ledger_is_claimed(const Ledger *l) {
    return l->claimed || claimed_elsewhere(l);
}

int ledger_claim(Ledger *l, Error *error) {
    if (l->claimed)
        return error_set(error, ERROR_BUSY, "another update is in progress");

    /* Locking before looking: of two that race, at least one sees the other. */
    lock_byte(l, F_OFD_SETLK, F_RDLCK, LOCK_CLAIM);
    l->claimed = !claimed_elsewhere(l);
    if (l->claimed)
        return 0;
    ledger_release(l);
    return error_set(error, ERROR_BUSY, "another update is in progress in another process");
}

void ledger_release(Ledger *l) {
    lock_byte(l, F_OFD_SETLK, F_UNLCK, LOCK_CLAIM);
    l->claimed = false;
}

int ledger_check_boot(const Ledger *l, Error *error) {
    if (l->boot_error.code == ERROR_NONE)
        return 0;
    *error = l->boot_error;
    return -1;
}

static void load(Ledger *l) {
    _cleanup_free_ char *path = ledger_path(l->config, "state");
    _cleanup_(buffer_done) Buffer data = {0};
    Error error;

    /* A read that fails says nothing about the file, so what we knew still counts. */
    int r = read_file(path, STATE_SIZE_MAX, &data, &error);
    if (r < 0 && error.errnum != ENOENT && error.errnum != 0) {
        log_warning("%s.", error.message);
        return;
    }
    state_done(&l->state);
    if ((r < 0 || state_parse(data.data, data.size, &l->state, &error) < 0) && error.errnum != ENOENT) {
        log_warning("Starting afresh, because the state in %s is corrupt: %s.", path, error.message);
        l->state.changed = true;
    }
}

static void save(Ledger *l) {
    _cleanup_free_ char *path = ledger_path(l->config, "state");
    _cleanup_(buffer_done) Buffer data = {0};
    Error error;

    if (!l->state.changed)
        return;
    state_format(&l->state, &data);

    bool failed = write_file_atomic(path, data.data, data.size, 0644, &error) < 0;
    if (failed && !l->unsaved)
        log_warning("Resume is off: %s.", error.message);
    l->unsaved = l->state.changed = failed;
}

void ledger_save(Ledger *l) {
    _cleanup_free_ char *path = ledger_path(l->config, "state");
    Error ignored;

    save(l);
    /* An outdated record would make the next start misread the slots. Removing it may also make the room. */
    if (l->unsaved && remove_durably(path, &ignored) == 0)
        save(l);
}

void ledger_read_boot(Ledger *l) {
    if (boot_read(l->config, &l->boot, &l->boot_error) < 0)
        error_prefix(&l->boot_error, "the boot state is unknown");
    else if (l->boot.booted == SLOT_NONE)
        l->boot_error = l->boot.doubt;
    else
        l->boot_error.code = ERROR_NONE;
}

static int entry_run(void *userdata, Error *error) {
    Entry *e = userdata;
    Ledger *l = e->ledger;

    if (!l->has_lock_file && !l->claimed)
        open_lock(l);
    lock_byte(l, F_OFD_SETLKW, F_WRLCK, LOCK_TRANSACTION);
    if (!l->unsaved)
        load(l);
    if (e->summary) {
        ledger_read_boot(l);
        slots_reconcile(l);
    }

    int r = e->run ? e->run(l, e->userdata, error) : 0;
    save(l);
    if (e->summary) {
        if (e->run)
            ledger_read_boot(l);
        slots_summarise(l, e->summary);
    }
    e->metrics = metrics_get(&l->state);
    lock_byte(l, F_OFD_SETLK, F_UNLCK, LOCK_TRANSACTION);
    return r;
}

static void entry_on_done(void *userdata, const Error *error) {
    _cleanup_free_ Entry *e = userdata;
    Ledger *l = e->ledger;

    if (e->summary) {
        l->summary = *e->summary;
        free(e->summary);
    }
    l->summary.metrics = e->metrics;
    if (e->done)
        e->done(e->userdata, error);
    l->changed(l->userdata);
}

static void submit(Entry entry) {
    pool_submit(entry.ledger->lane, entry_run, entry_on_done, xmemdup(&entry, sizeof(entry)));
}

void ledger_submit(Ledger *l, Transaction run, JobDone done, void *userdata) {
    submit((Entry){.ledger = l, .run = run, .done = done, .userdata = userdata, .summary = NEW(Summary, 1)});
}

void ledger_submit_light(Ledger *l, Transaction run, JobDone done, void *userdata) {
    submit((Entry){.ledger = l, .run = run, .done = done, .userdata = userdata});
}

Ledger *ledger_new(sd_event *event, const Config *config, Callback changed, void *userdata) {
    Ledger *l = NEW(Ledger, 1);

    l->config = config;
    l->lock_fd = -1;
    l->lane = pool_new(event, 1);
    l->summary.boot.booted = l->summary.boot.active = SLOT_NONE;
    l->changed = changed;
    l->userdata = userdata;
    return l;
}

void ledger_free(Ledger *l) {
    pool_free(l->lane);
    state_done(&l->state);
    closep(&l->lock_fd);
    free(l);
}
