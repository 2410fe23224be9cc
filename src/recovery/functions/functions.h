#pragma once

/* The functions that a script installs with, and what they share. */

#include "base/config.h"
#include "base/device.h"
#include "recovery/edify/edify.h"
#include "recovery/mounts.h"
#include "recovery/package.h"
#include "recovery/property-list.h"
#include "recovery/root.h"

typedef struct Updater {
    const Config *config;
    int status_fd;
    const char *package_path;
    Package *package;
    PropertyList properties;
    char *stash_directory;
    Mounts mounts;
    char **failed_mounts; /* resolved mount points */
    bool is_retry, wipes_cache;
    bool needs_sync; /* something was changed that is not durable yet */
} Updater;

extern const Function block_functions[], file_functions[], metadata_functions[], misc_functions[], patch_functions[],
    status_functions[], system_functions[];
/* Stands for any function that is a program in the Functions= folder. */
extern const Function program_function;
bool program_function_exists(const Config *config, const char *name);

static inline Updater *call_updater(const Call *call) {
    return call->evaluation->userdata;
}

/* Sends one line to the status pipe. */
_printf_(2, 3) void updater_send(const Updater *u, const char *format, ...);
/* Shows each line of the text to the user. */
_printf_(2, 3) void updater_print(const Updater *u, const char *format, ...);

/* Tells the user why the call failed, and returns 0: it gives the empty string and the script goes on. */
int call_fail(Call *call, Cause cause, const Error *error);
/* The same for a failed write, but it aborts where the script ignores the result, which would report success. */
int call_fail_write(Call *call, Cause cause, const Error *error);

/* These take a path as the script means it. */
int call_resolve(const Call *call, const char *path, Follow follow, char **ret, Error *error);
/* For a path that will be changed: both refuse one where the script could not mount its file system. */
int call_resolve_target(const Call *call, const char *path, Follow follow, char **ret, Error *error);
int call_check_mounted(const Call *call, const char *path, Follow follow, Error *error);
int call_open_device(const Call *call, const char *path, DeviceMode mode, Device **ret, Error *error);
int call_read_file(const Call *call, const char *path, Buffer *out, Error *error);
