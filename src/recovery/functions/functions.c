#include "recovery/functions/functions.h"

#include <stdarg.h>
#include <stdio.h>

#include "base/fileio.h"
#include "base/log.h"
#include "recovery/bounds.h"

/* With its keyword and newline, a line fits what a pipe passes in one piece. */
#define STATUS_TEXT_MAX 4000

void updater_send(const Updater *u, const char *format, ...) {
    char line[PIPE_BUF];
    va_list arguments;

    va_start(arguments, format);
    vsnprintf(line, sizeof(line), format, arguments);
    va_end(arguments);

    size_t size = strlen(line);
    for (char *newline = line; (newline = strchr(newline, '\n'));)
        *newline = ' ';
    line[size] = '\n';
    /* The install goes on even if nobody listens any more. */
    write_full(u->status_fd, line, size + 1);
}

void updater_print(const Updater *u, const char *format, ...) {
    _cleanup_free_ char *text = NULL;
    va_list arguments;

    va_start(arguments, format);
    if (vasprintf(&text, format, arguments) < 0)
        text = NULL;
    va_end(arguments);
    for (char *rest = text, *line; (line = strsep(&rest, "\n"));)
        if (*line) {
            updater_send(u, "ui_print %.*s", STATUS_TEXT_MAX, line);
            log_info("%s", line);
        }
}

int call_fail(Call *call, Cause cause, const Error *error) {
    updater_print(call_updater(call), "%s(): %s", call->name, error->message);
    call_abort(call, cause, error);
    return call_return(call, "");
}

int call_fail_write(Call *call, Cause cause, const Error *error) {
    return call->result_is_used ? call_fail(call, cause, error) : call_abort(call, cause, error);
}

int call_resolve(const Call *call, const char *path, Follow follow, char **ret, Error *error) {
    return root_resolve(call_updater(call)->config->recovery.root, path, follow, ret, error);
}

int call_resolve_target(const Call *call, const char *path, Follow follow, char **ret, Error *error) {
    _cleanup_free_ char *resolved = NULL;

    if (call_resolve(call, path, follow, &resolved, error) < 0)
        return -1;
    for (char **point = call_updater(call)->failed_mounts; point && *point; point++)
        if (path_is_within(resolved, *point) && !is_mount_point(*point))
            return error_set(error, ERROR_GENERIC, "%s lies in the rescue system, because mount() failed there", path);
    *ret = TAKE_PTR(resolved);
    return 0;
}

int call_check_mounted(const Call *call, const char *path, Follow follow, Error *error) {
    _cleanup_free_ char *resolved = NULL;

    return call_resolve_target(call, path, follow, &resolved, error);
}

int call_open_device(const Call *call, const char *path, DeviceMode mode, Device **ret, Error *error) {
    _cleanup_free_ char *resolved = NULL;

    return call_resolve(call, path, FOLLOW_ALL, &resolved, error) < 0 ? -1 : device_open(resolved, mode, ret, error);
}

int call_read_file(const Call *call, const char *path, Buffer *out, Error *error) {
    _cleanup_free_ char *resolved = NULL;

    return call_resolve(call, path, FOLLOW_ALL, &resolved, error) < 0 ? -1
                                                                      : read_file(resolved, IN_MEMORY_MAX, out, error);
}
