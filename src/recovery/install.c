#include "recovery/install.h"

#include <errno.h>
#include <fcntl.h>
#include <inttypes.h>
#include <sys/file.h>
#include <unistd.h>

#include "base/fileio.h"
#include "base/log.h"
#include "base/textfile.h"
#include "payload/bounds.h"
#include "recovery/bounds.h"
#include "recovery/cache.h"
#include "recovery/executable.h"
#include "recovery/metadata.h"
#include "recovery/mounts.h"
#include "recovery/package.h"
#include "recovery/watch.h"
#include "storage/snapshot-set.h"

#define RETRIES_MAX 4
#define ENTRY_PAYLOAD "payload.bin"
#define ENTRY_PAYLOAD_PROPERTIES "payload_properties.txt"
/* As the child sees them. */
#define STATUS_FD "3"
#define PACKAGE_PATH "/proc/self/fd/4"

typedef struct Install {
    const Config *config;
    char *directory;
    int lock_fd;
    Watch watch;
    Mounts mounts;
    Package *package;
    PropertyList metadata;
    char **argv;
    char *extracted; /* the package's update-binary, if that is what runs */
} Install;

static void install_done(Install *i) {
    if (i->extracted)
        unlink(i->extracted);
    free(i->extracted);
    strv_free(i->argv);
    property_list_done(&i->metadata);
    package_free(i->package);
    watch_done(&i->watch);
    closep(&i->lock_fd);
    free(i->directory);
}

static int lock_directory(Install *i, Error *error) {
    if (make_directories(i->directory, 0755, error) < 0)
        return -1;
    i->lock_fd = open(i->directory, O_RDONLY | O_DIRECTORY | O_CLOEXEC);
    if (i->lock_fd >= 0 && flock(i->lock_fd, LOCK_EX | LOCK_NB) == 0)
        return 0;
    if (errno == EWOULDBLOCK)
        return error_advise(error, ERROR_BUSY, "wait for it to end", "another package is being installed");
    return error_errno(error, ERROR_GENERIC, errno, "cannot lock %s", i->directory);
}

static int check_metadata(Install *i, Error *error) {
    _cleanup_(property_list_done) PropertyList device = {0};
    _cleanup_(buffer_done) Buffer text = {0};

    if (!package_has(i->package, ENTRY_METADATA))
        return 0;
    if (package_read(i->package, ENTRY_METADATA, PROPERTY_FILE_MAX, &text, error) < 0 ||
        property_list_parse(&i->metadata, text.data, text.size, error) < 0)
        return error_prefix(error, "the package's metadata");
    if (property_list_read_optional(&device, i->config->recovery.properties, error) < 0)
        return -1;
    return package_metadata_check(&i->metadata, &device, i->config->allow_downgrade, error);
}

static void add_owned(char ***argv, char *argument) {
    strv_add(argv, argument);
    free(argument);
}

static int plan_sideload(Install *i, Error *error) {
    _cleanup_(buffer_done) Buffer raw = {0};
    _cleanup_free_ char *headers = NULL;
    uint64_t offset, size;

    if (verified_file_locate(&i->watch.file, ENTRY_PAYLOAD, &offset, &size, error) < 0 ||
        package_read(i->package, ENTRY_PAYLOAD_PROPERTIES, PROPERTIES_SIZE_MAX, &raw, error) < 0)
        return -1;
    if (text_decode(raw.data, raw.size, &headers, error) < 0)
        return error_prefix(error, ENTRY_PAYLOAD_PROPERTIES);
    add_owned(&i->argv, executable_sibling("update_engine_sideload"));
    strv_add(&i->argv, "--payload=file://" PACKAGE_PATH);
    add_owned(&i->argv, xasprintf("--offset=%" PRIu64, offset));
    add_owned(&i->argv, xasprintf("--size=%" PRIu64, size));
    add_owned(&i->argv, xasprintf("--headers=%s", headers));
    strv_add(&i->argv, "--status_fd=" STATUS_FD);
    return 0;
}

static int plan_update_binary(Install *i, Error *error) {
    _cleanup_(buffer_done) Buffer program = {0};
    const char *why_not = "is missing";

    if (package_has(i->package, ENTRY_BINARY)) {
        if (package_read(i->package, ENTRY_BINARY, IN_MEMORY_MAX, &program, error) < 0)
            return -1;
        why_not = executable_why_foreign(&program);
    }
    if (why_not && !package_has(i->package, ENTRY_SCRIPT))
        return error_advise(error, ERROR_INCOMPATIBLE, "use a recovery package made for this system",
                            "the package has no updater-script, and its update-binary %s", why_not);
    if (why_not) {
        log_info("Running the script with our updater: the package's update-binary %s.", why_not);
        add_owned(&i->argv, executable_sibling("updater"));

    } else {
        i->extracted = xasprintf("%s/update-binary", i->directory);
        if (write_file_atomic(i->extracted, program.data, program.size, 0700, error) < 0)
            return -1;
        strv_add(&i->argv, i->extracted);
        /* Our own programs say on the status pipe all that a user needs. This one may not. */
        i->watch.output_level = LOG_INFO;
    }
    strv_add(&i->argv, "3");
    strv_add(&i->argv, STATUS_FD);
    strv_add(&i->argv, PACKAGE_PATH);
    return 0;
}

static bool is_ab_package(const Install *i) {
    const char *type = property_get(&i->metadata, "ota-type");

    return *type ? streq(type, "AB") : package_has(i->package, ENTRY_PAYLOAD) && !package_has(i->package, ENTRY_SCRIPT);
}

static int run_with_retries(Install *i, Error *error) {
    Watch *w = &i->watch;

    for (;; w->record.retries++) {
        mounts_release(&i->mounts);

        _cleanup_(strv_freep) char **mounted = mount_points();
        int r = watch_run(w, i->argv, error);

        /* Our updater keeps its own list. */
        if (i->extracted)
            mounts_note_changes(&i->mounts, mounted);
        if (!w->status.retry)
            return r;
        if (w->record.retries == RETRIES_MAX)
            return error_advise(error, ERROR_GENERIC, "check the storage and the package",
                                "the install still asks for a retry after %d of them%s%s", RETRIES_MAX,
                                w->status.last_message ? ": " : "", strempty(w->status.last_message));
        log_warning("The install asks for a retry; starting number %u of %d.", w->record.retries + 1, RETRIES_MAX);
        if (w->record.retries == 0 && !is_ab_package(i))
            strv_add(&i->argv, "retry");
    }
}

static int install(Install *i, const char *path, Error *error) {
    _cleanup_free_ char *config_path = realpath(i->config->path, NULL);
    Watch *w = &i->watch;

    setenv("UPDATE_ENGINE_CONFIG", config_path ? config_path : i->config->path, true);
    setenv("UPDATE_ENGINE_ROOT", i->config->recovery.root, true);
    if (verified_file_open(&w->file, path, i->config, i->directory, error) < 0 ||
        package_open(w->file.fd, &i->package, error) < 0 || check_metadata(i, error) < 0 ||
        (!is_ab_package(i) && snapshots_check_wipe(i->config, error) < 0) ||
        (is_ab_package(i) ? plan_sideload(i, error) : plan_update_binary(i, error)) < 0 ||
        run_with_retries(i, error) < 0)
        return -1;
    if (w->status.wipe_cache && cache_wipe(i->config, error) < 0)
        return error_prefix(error, "the package is installed, but the cache is not wiped");
    /* Our own programs have synced what they wrote. */
    if (i->extracted || w->status.wipe_cache)
        sync();
    return 0;
}

/* A full disk must not stop an install, or turn a finished one into a failure. */
static void write_record(Install *i, const char *failure) {
    _cleanup_free_ char *record = xasprintf("%s/last_install", i->directory);
    _cleanup_free_ char *log = xasprintf("%s/last_log", i->directory);
    const Watch *w = &i->watch;
    Error error;

    if (install_record_write(&w->record, record, &i->metadata, buffer_string(&w->status.log), failure, &error) < 0 ||
        write_file_atomic(log, w->output.data, w->output.size, 0600, &error) < 0)
        log_warning("%s.", error.message);
}

int recovery_install(const Config *config, const char *path, Error *error) {
    _cleanup_(install_done)
        Install i = {config, xasprintf("%s/recovery", config->state_directory), .lock_fd = -1, .mounts.config = config};

    watch_init(&i.watch, path);
    if (lock_directory(&i, error) < 0)
        return -1;
    /* This is what a power cut leaves. */
    write_record(&i, "The install was interrupted; run it again to resume.");

    int r = install(&i, path, error);
    mounts_release(&i.mounts);

    _cleanup_free_ char *failure = r < 0 ? error_sentence(error) : NULL;
    status_reader_finish(&i.watch.status, r == 0);
    install_record_sample(&i.watch.record);
    write_record(&i, failure);
    return r;
}
