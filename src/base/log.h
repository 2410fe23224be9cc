#pragma once

/* Messages for the journal or standard error. */

#include <syslog.h>

#include "base/error.h"

/* Logs to the journal when standard error is connected to it, else as plain lines on standard error.
 * $UPDATE_ENGINE_LOG_LEVEL (error, warning, info, debug) overrides the level. Safe from any thread. */
void log_setup(int level);

/* fields is a NULL-terminated list of "NAME=value" for the journal, or NULL. */
_printf_(3, 4) void log_fields(int level, char *const *fields, const char *format, ...);

#define log_debug(...) log_fields(LOG_DEBUG, NULL, __VA_ARGS__)
#define log_info(...) log_fields(LOG_INFO, NULL, __VA_ARGS__)
#define log_warning(...) log_fields(LOG_WARNING, NULL, __VA_ARGS__)
#define log_error(...) log_fields(LOG_ERR, NULL, __VA_ARGS__)

/* Logs the error's sentence and number. Returns EXIT_FAILURE, for main(). */
int log_failure(const Error *e);
