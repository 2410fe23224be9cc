#include "base/bus.h"

int bus_connect(bool session, sd_bus **ret, Error *error) {
    int r = session ? sd_bus_open_user(ret) : sd_bus_open_system(ret);

    if (r >= 0)
        return 0;
    error_errno(error, ERROR_GENERIC, r, "cannot connect to the %s bus", session ? "session" : "system");
    error->advice = session ? "check DBUS_SESSION_BUS_ADDRESS" : "start D-Bus, or use update_engine_sideload";
    return -1;
}

static const struct {
    const char *name, *label;
} statuses[] = {
    [STATUS_IDLE] = {"IDLE", "Idle"},
    [STATUS_UPDATE_AVAILABLE] = {"UPDATE_AVAILABLE", "Checking"},
    [STATUS_DOWNLOADING] = {"DOWNLOADING", "Downloading"},
    [STATUS_VERIFYING] = {"VERIFYING", "Verifying"},
    [STATUS_FINALIZING] = {"FINALIZING", "Finalizing"},
    [STATUS_NEED_REBOOT] = {"UPDATED_NEED_REBOOT", "Waiting for a reboot"},
    [STATUS_CLEANUP] = {"CLEANUP_PREVIOUS_UPDATE", "Waiting for a healthy boot"},
};

static bool is_known(int status) {
    return status >= 0 && (size_t) status < ELEMENTSOF(statuses) && statuses[status].name;
}

const char *status_name(int status) {
    return is_known(status) ? statuses[status].name : "UNKNOWN";
}

const char *status_label(int status) {
    return is_known(status) ? statuses[status].label : "Working";
}
