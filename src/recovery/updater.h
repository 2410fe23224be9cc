#pragma once

/* Runs a package's updater-script, and reports on the status pipe. */

#include "base/config.h"

/* Android 9's exit statuses. */
typedef enum UpdaterStatus {
    UPDATER_SUCCESS,
    UPDATER_BAD_ARGUMENTS,
    UPDATER_BAD_API,
    UPDATER_BAD_PACKAGE,
    UPDATER_NO_SCRIPT,
    UPDATER_UNREADABLE_SCRIPT,
    UPDATER_PARSE_ERROR,
    UPDATER_ABORTED,
} UpdaterStatus;

/* Both log what goes wrong. */
UpdaterStatus updater_run(const Config *config, int status_fd, const char *package_path, bool is_retry);
UpdaterStatus updater_check(const Config *config, const char *script_path);
