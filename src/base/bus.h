#pragma once

/* What the daemon and its clients both know: Android's status numbers and the names on the bus. */

#include <systemd/sd-bus.h>

#include "base/error.h"

#define BUS_NAME "org.updateengine.UpdateEngine1"
#define BUS_INTERFACE BUS_NAME
#define BUS_PATH "/org/updateengine/UpdateEngine1"
#define BUS_ERROR(name) BUS_NAME ".Error." name
/* The destination, path and interface of a call. */
#define LOGIND_MANAGER "org.freedesktop.login1", "/org/freedesktop/login1", "org.freedesktop.login1.Manager"

int bus_connect(bool session, sd_bus **ret, Error *error);

typedef enum Status {
    STATUS_IDLE = 0,
    STATUS_UPDATE_AVAILABLE = 2,
    STATUS_DOWNLOADING = 3,
    STATUS_VERIFYING = 4,
    STATUS_FINALIZING = 5,
    STATUS_NEED_REBOOT = 6,
    STATUS_CLEANUP = 11,
} Status;

/* Android's name, such as "UPDATED_NEED_REBOOT". */
const char *status_name(int status);
/* For people, such as "Downloading". */
const char *status_label(int status);

/* A cleanup that has bytes to count is past its waiting. */
static inline const char *activity_label(int status, uint64_t bytes_total) {
    return status == STATUS_CLEANUP && bytes_total > 0 ? "Merging" : status_label(status);
}

static inline bool status_is_busy(int status) {
    return status != STATUS_IDLE && status != STATUS_NEED_REBOOT;
}
