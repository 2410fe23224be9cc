#pragma once

/* The daemon as its clients see it. */

#include "base/bus.h"
#include "base/config.h"
#include "base/loop.h"
#include "base/text.h"

typedef struct RemoteMetric {
    char *name;
    uint64_t value;
} RemoteMetric;

/* The daemon's properties. No string is NULL. */
typedef struct RemoteState {
    int status, suspended, error_code, http_status;
    double progress;
    uint64_t bytes_done, bytes_total, max_bytes_per_second, retry_seconds;
    int64_t seconds_left;
    char *partition, *retry_reason, *error_message, *booted, *active, *result, *reason, *boot_error;
    char *held_by, *hold_stage, *hold_answer, *hold_reason;
    char *version, *update_version, *previous_version;
    char *slot_states[N_SLOTS], *slot_versions[N_SLOTS];
    RemoteMetric *metrics;
    size_t n_metrics;
} RemoteState;

typedef struct Remote {
    sd_bus *bus;
    RemoteState state;

    /* The daemon's unique name, and the serial numbers of its last replies. */
    char *owner;
    uint64_t reply_cookie, loaded_cookie;

    /* Set by the signals. completed is about an attempt that ended after the last reply. */
    bool completed, vanished;
    int code;
    Callback changed;
    void *userdata;
} Remote;

int remote_open(Remote *r, bool session, Error *error);
void remote_done(Remote *r);

/* These wait without limit: polkit may be asking for a password. The error's code follows from its name. */
int remote_call(Remote *r, const char *member, sd_bus_message **ret_reply, Error *error, const char *types, ...);
int remote_new_call(Remote *r, const char *member, sd_bus_message **ret, Error *error);
int remote_send(Remote *r, sd_bus_message *call, sd_bus_message **ret_reply, Error *error);
/* Turns the result of building or reading a message into an error. */
int remote_check(int result, Error *error);

int remote_load(Remote *r, Error *error);
/* Subscribes to the daemon's signals. changed, if it is set, is called after each. */
int remote_watch(Remote *r, Error *error);

/* Watches, keeps the daemon running, and loads the state. Call it before the request that is to be followed. */
int remote_bind(Remote *r, Error *error);
/* Calls show for every change, until an attempt completes. Its number is then in r->code. */
int remote_follow(Remote *r, Callback show, void *userdata, Error *error);
/* The same, with a progress bar on standard output. */
int remote_follow_with_bar(Remote *r, Error *error);
/* Whether an attempt that ended with this number did what was asked. */
bool remote_code_is_success(int code);
/* Asks logind, on the same bus. */
int remote_reboot(Remote *r, bool interactive, Error *error);
