#include "recovery/updater.h"

#include <ctype.h>
#include <errno.h>
#include <fcntl.h>
#include <unistd.h>

#include "base/fileio.h"
#include "base/log.h"
#include "recovery/bounds.h"
#include "recovery/cache.h"
#include "recovery/functions/functions.h"

#define CODE_SCRIPT_FAILED 25

static const Function *find_function(const char *name, void *userdata) {
    static const Function *const tables[] = {block_functions, file_functions,   metadata_functions, misc_functions,
                                             patch_functions, status_functions, system_functions};
    const Updater *u = userdata;
    const Function *f = program_function_exists(u->config, name) ? &program_function : NULL;

    for (size_t i = 0; !f && i < ELEMENTSOF(tables); i++)
        f = function_find(tables[i], name);
    return f;
}

/* A script gives its own code by starting a line of the message with E and a number. */
static long find_error_code(const char *message) {
    for (const char *line = message; line; line = strchr(line, '\n')) {
        line += *line == '\n';
        if (line[0] == 'E' && isdigit((unsigned char) line[1]))
            return strtol(line + 1, NULL, 10);
    }
    return CODE_SCRIPT_FAILED;
}

static UpdaterStatus report_abort(const Updater *u, const Evaluation *evaluation, const Error *error) {
    updater_print(u, "%s", error->message);
    if (evaluation->stopped_at.line > 0)
        log_error("The script aborted at line %u, column %u.", evaluation->stopped_at.line,
                  evaluation->stopped_at.column);
    updater_send(u, "log error: %ld", find_error_code(error->message));
    if (evaluation->cause != CAUSE_NONE)
        updater_send(u, "log cause: %d", (int) evaluation->cause);
    if (evaluation->cause == CAUSE_PATCH || evaluation->cause == CAUSE_EIO)
        updater_send(u, "retry_update");
    return UPDATER_ABORTED;
}

static UpdaterStatus report(const Updater *u, UpdaterStatus status, const Error *error) {
    updater_print(u, "%s", error->message);
    return status;
}

/* The faults of a script, as they are listed. */
typedef struct Faults {
    const Updater *updater;
    const char *script_path; /* NULL in an install */
    size_t count;
    bool has_unknown_function;
    Fault last;
} Faults;

/* An install shows the last one as the cause of its abort, so each is held back until the next. */
static void on_fault(const Fault *fault, void *userdata) {
    Faults *f = userdata;

    if (f->script_path)
        log_error("%s: %s", f->script_path, fault->error.message);
    else if (f->count > 0)
        updater_print(f->updater, "%s", f->last.error.message);
    f->count++;
    f->has_unknown_function |= fault->is_unknown_function;
    f->last = *fault;
}

/* Whoever started us wipes the cache after our end, when the script's own mount of it is gone. */
static int wipe_mounted_cache(const Updater *u, Error *error) {
    _cleanup_free_ char *cache = NULL;

    if (root_resolve(u->config->recovery.root, CACHE_PATH, FOLLOW_ALL, &cache, error) < 0)
        return -1;
    return mounts_cover(&u->mounts, cache) ? cache_wipe(u->config, error) : 0;
}

static int evaluate(Updater *u, const Script *script, Evaluation *evaluation, Value *ret, Error *error) {
    int r = script_run(script, evaluation, ret, error);

    if (r == 0 && u->wipes_cache && wipe_mounted_cache(u, error) < 0)
        r = error_prefix(error, "the script succeeded, but the cache is not wiped");
    if (u->needs_sync)
        sync();
    if (r < 0)
        return -1;

    /* What is left belongs to installs that were given up. */
    if (tree_remove(u->stash_directory, NULL, error) < 0 && error->errnum != ENOENT)
        log_warning("%s.", error->message);
    return 0;
}

static UpdaterStatus run_script(Updater *u, const Buffer *text) {
    _cleanup_(script_freep) Script *script = NULL;
    _cleanup_(value_done) Value result = {0};
    Evaluation evaluation = {.userdata = u};
    Faults faults = {.updater = u};
    Error error;

    if (script_parse(buffer_string(text), text->size, find_function, u, &script, &error) < 0) {
        error_prefix(&error, "updater-script");
        return report(u, UPDATER_PARSE_ERROR, &error);
    }
    script_check(script, on_fault, &faults);
    if (faults.count > 0) {
        log_error("Nothing was changed: the script cannot work as it is written.");
        return faults.has_unknown_function ? report(u, UPDATER_PARSE_ERROR, &faults.last.error)
                                           : report_abort(u, &faults.last.evaluation, &faults.last.error);
    }

    mounts_release(&u->mounts);
    int r = evaluate(u, script, &evaluation, &result, &error);
    mounts_release(&u->mounts);
    if (r < 0)
        return report_abort(u, &evaluation, &error);
    updater_print(u, "script succeeded: result was [%.1000s]", buffer_string(&result.bytes));
    return UPDATER_SUCCESS;
}

static void updater_done(Updater *u) {
    package_free(u->package);
    property_list_done(&u->properties);
    free(u->stash_directory);
    strv_free(u->failed_mounts);
}

UpdaterStatus updater_run(const Config *config, int status_fd, const char *package_path, bool is_retry) {
    _cleanup_(updater_done)
        Updater u = {config, status_fd, package_path, .mounts.config = config, .is_retry = is_retry};
    _cleanup_close_ int fd = open(package_path, O_RDONLY | O_CLOEXEC);
    _cleanup_(buffer_done) Buffer text = {0};
    Error error;
    Entry entry;

    if (fd < 0)
        error_errno(&error, ERROR_GENERIC, errno, "cannot open %s", package_path);
    if (fd < 0 || package_open(fd, &u.package, &error) < 0)
        return report(&u, UPDATER_BAD_PACKAGE, &error);
    if (package_find(u.package, ENTRY_SCRIPT, &entry, &error) < 0)
        return report(&u, UPDATER_NO_SCRIPT, &error);
    if (package_read(u.package, ENTRY_SCRIPT, SCRIPT_SIZE_MAX, &text, &error) < 0)
        return report(&u, UPDATER_UNREADABLE_SCRIPT, &error);
    if (property_list_read_optional(&u.properties, config->recovery.properties, &error) < 0)
        return report(&u, UPDATER_BAD_ARGUMENTS, &error);
    u.stash_directory = xasprintf("%s/recovery/stash", config->state_directory);
    return run_script(&u, &text);
}

UpdaterStatus updater_check(const Config *config, const char *script_path) {
    _cleanup_(script_freep) Script *script = NULL;
    _cleanup_(buffer_done) Buffer text = {0};
    Updater u = {.config = config};
    Faults faults = {.script_path = script_path};
    Error error;

    if (read_file(script_path, SCRIPT_SIZE_MAX, &text, &error) < 0) {
        log_failure(&error);
        return UPDATER_UNREADABLE_SCRIPT;
    }
    if (script_parse(buffer_string(&text), text.size, find_function, &u, &script, &error) < 0) {
        log_error("%s: %s", script_path, error.message);
        return UPDATER_PARSE_ERROR;
    }
    script_check(script, on_fault, &faults);
    return faults.count > 0 ? UPDATER_PARSE_ERROR : UPDATER_SUCCESS;
}
