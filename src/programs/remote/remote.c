#include "programs/remote/remote.h"

#include <stdarg.h>

#define PROPERTIES_INTERFACE "org.freedesktop.DBus.Properties"

static const struct {
    const char *name;
    char type;
    size_t offset;
} properties[] = {
    {"Status", 'i', offsetof(RemoteState, status)},
    {"Progress", 'd', offsetof(RemoteState, progress)},
    {"Suspended", 'b', offsetof(RemoteState, suspended)},
    {"Partition", 's', offsetof(RemoteState, partition)},
    {"BytesDone", 't', offsetof(RemoteState, bytes_done)},
    {"BytesTotal", 't', offsetof(RemoteState, bytes_total)},
    {"SecondsLeft", 'x', offsetof(RemoteState, seconds_left)},
    {"MaxBytesPerSecond", 't', offsetof(RemoteState, max_bytes_per_second)},
    {"RetryReason", 's', offsetof(RemoteState, retry_reason)},
    {"RetrySeconds", 't', offsetof(RemoteState, retry_seconds)},
    {"HeldBy", 's', offsetof(RemoteState, held_by)},
    {"HoldStage", 's', offsetof(RemoteState, hold_stage)},
    {"HoldAnswer", 's', offsetof(RemoteState, hold_answer)},
    {"HoldReason", 's', offsetof(RemoteState, hold_reason)},
    {"LastHttpStatus", 'i', offsetof(RemoteState, http_status)},
    {"LastErrorCode", 'i', offsetof(RemoteState, error_code)},
    {"LastErrorMessage", 's', offsetof(RemoteState, error_message)},
    {"BootedSlot", 's', offsetof(RemoteState, booted)},
    {"ActiveSlot", 's', offsetof(RemoteState, active)},
    {"LastResult", 's', offsetof(RemoteState, result)},
    {"LastResultReason", 's', offsetof(RemoteState, reason)},
    {"BootError", 's', offsetof(RemoteState, boot_error)},
    {"Version", 's', offsetof(RemoteState, version)},
    {"UpdateVersion", 's', offsetof(RemoteState, update_version)},
    {"PreviousVersion", 's', offsetof(RemoteState, previous_version)},
};

static void set_all_strings(RemoteState *s, const char *value) {
    for (size_t i = 0; i < ELEMENTSOF(properties); i++)
        if (properties[i].type == 's')
            set_string((void *) ((char *) s + properties[i].offset), value);
    for (int slot = 0; slot < N_SLOTS; slot++) {
        set_string(&s->slot_states[slot], value);
        set_string(&s->slot_versions[slot], value);
    }
}

static void clear_metrics(RemoteState *s) {
    while (s->n_metrics > 0)
        free(s->metrics[--s->n_metrics].name);
    free(TAKE_PTR(s->metrics));
}

int remote_open(Remote *r, bool session, Error *error) {
    set_all_strings(&r->state, "");
    if (bus_connect(session, &r->bus, error) < 0)
        return -1;
    sd_bus_set_allow_interactive_authorization(r->bus, true);
    return 0;
}

void remote_done(Remote *r) {
    r->bus = sd_bus_flush_close_unref(r->bus);
    set_all_strings(&r->state, NULL);
    clear_metrics(&r->state);
    free(TAKE_PTR(r->owner));
}

int remote_check(int result, Error *error) {
    return result < 0 ? error_errno(error, ERROR_GENERIC, result, "cannot talk to the daemon") : 0;
}

static int fail_call(const sd_bus_error *failure, Error *error) {
    const char *message = failure->message ? failure->message : failure->name;
    ErrorCode code = ERROR_GENERIC;

    if (sd_bus_error_has_names(failure, SD_BUS_ERROR_SERVICE_UNKNOWN, SD_BUS_ERROR_NAME_HAS_NO_OWNER))
        return error_advise(error, ERROR_GENERIC, "start update-engined; with --session, both need it",
                            "the daemon is not on the bus");
    if (sd_bus_error_has_name(failure, BUS_ERROR("Busy")))
        code = ERROR_BUSY;
    else if (sd_bus_error_has_name(failure, BUS_ERROR("NeedsReboot")))
        code = ERROR_NEEDS_REBOOT;
    else if (sd_bus_error_has_name(failure, BUS_ERROR("NothingToDo")))
        code = ERROR_NO_UPDATE;
    else if (sd_bus_error_has_name(failure, BUS_ERROR("RollbackNotPossible")))
        code = ERROR_NO_ROLLBACK;
    return error_from_sentence(error, code, strempty(message));
}

int remote_new_call(Remote *r, const char *member, sd_bus_message **ret, Error *error) {
    return remote_check(sd_bus_message_new_method_call(r->bus, ret, BUS_NAME, BUS_PATH, BUS_INTERFACE, member), error);
}

int remote_send(Remote *r, sd_bus_message *call, sd_bus_message **ret_reply, Error *error) {
    _cleanup_(sd_bus_error_free) sd_bus_error failure = SD_BUS_ERROR_NULL;
    _cleanup_(sd_bus_message_unrefp) sd_bus_message *reply = NULL;

    if (sd_bus_call(r->bus, call, UINT64_MAX, &failure, &reply) < 0)
        return fail_call(&failure, error);
    sd_bus_message_get_cookie(reply, &r->reply_cookie);
    r->completed = false;
    if (ret_reply)
        *ret_reply = TAKE_PTR(reply);
    return 0;
}

int remote_call(Remote *r, const char *member, sd_bus_message **ret_reply, Error *error, const char *types, ...) {
    _cleanup_(sd_bus_message_unrefp) sd_bus_message *call = NULL;
    va_list arguments;

    if (remote_new_call(r, member, &call, error) < 0)
        return -1;
    va_start(arguments, types);
    int result = sd_bus_message_appendv(call, types, arguments);
    va_end(arguments);
    return remote_check(result, error) < 0 ? -1 : remote_send(r, call, ret_reply, error);
}

static int read_slots(sd_bus_message *m, RemoteState *s) {
    const char *name, *state, *version;
    int r = sd_bus_message_enter_container(m, 'a', "(sss)");

    while (r > 0 && (r = sd_bus_message_read(m, "(sss)", &name, &state, &version)) > 0)
        if (slot_from_name(name) != SLOT_NONE) {
            set_string(&s->slot_states[slot_from_name(name)], state);
            set_string(&s->slot_versions[slot_from_name(name)], version);
        }
    return r < 0 ? r : sd_bus_message_exit_container(m);
}

static int read_metrics(sd_bus_message *m, RemoteState *s) {
    int r = sd_bus_message_enter_container(m, 'a', "{st}");
    const char *name;
    uint64_t value;

    clear_metrics(s);
    while (r > 0 && (r = sd_bus_message_read(m, "{st}", &name, &value)) > 0)
        *APPEND(s->metrics, s->n_metrics) = (RemoteMetric){xstrdup(name), value};
    return r < 0 ? r : sd_bus_message_exit_container(m);
}

static int read_value(sd_bus_message *m, const char *name, RemoteState *s) {
    for (size_t i = 0; i < ELEMENTSOF(properties); i++) {
        void *field = (char *) s + properties[i].offset;
        const char *text = NULL;

        if (!streq(name, properties[i].name))
            continue;
        int r = sd_bus_message_read_basic(m, properties[i].type, properties[i].type == 's' ? &text : field);
        if (text)
            set_string(field, text);
        return r;
    }
    return streq(name, "Slots")     ? read_slots(m, s)
           : streq(name, "Metrics") ? read_metrics(m, s)
                                    : sd_bus_message_skip(m, NULL);
}

static int read_properties(sd_bus_message *m, RemoteState *s) {
    int r = sd_bus_message_enter_container(m, 'a', "{sv}");
    const char *name;

    while (r > 0 && (r = sd_bus_message_enter_container(m, 'e', "sv")) > 0)
        if ((r = sd_bus_message_read(m, "s", &name)) > 0 && (r = sd_bus_message_enter_container(m, 'v', NULL)) > 0 &&
            (r = read_value(m, name, s)) > 0 && (r = sd_bus_message_exit_container(m)) > 0)
            r = sd_bus_message_exit_container(m);
    return r;
}

int remote_load(Remote *r, Error *error) {
    _cleanup_(sd_bus_message_unrefp) sd_bus_message *call = NULL;
    _cleanup_(sd_bus_message_unrefp) sd_bus_message *reply = NULL;

    if (remote_check(sd_bus_message_new_method_call(r->bus, &call, BUS_NAME, BUS_PATH, PROPERTIES_INTERFACE, "GetAll"),
                     error) < 0 ||
        remote_check(sd_bus_message_append(call, "s", BUS_INTERFACE), error) < 0 ||
        remote_send(r, call, &reply, error) < 0)
        return -1;
    set_string(&r->owner, sd_bus_message_get_sender(reply));
    r->loaded_cookie = r->reply_cookie;
    r->vanished = false;
    return remote_check(read_properties(reply, &r->state), error);
}

static int tell(Remote *r) {
    if (r->changed)
        r->changed(r->userdata);
    return 0;
}

/* Anyone can send us a signal, and the daemon's own may have been overtaken by a reply. */
static bool is_news(const Remote *r, sd_bus_message *m, uint64_t after) {
    uint64_t cookie;

    return r->owner && streq(r->owner, strempty(sd_bus_message_get_sender(m))) &&
           sd_bus_message_get_cookie(m, &cookie) >= 0 && cookie > after;
}

static int on_properties(sd_bus_message *m, void *userdata, _unused_ sd_bus_error *error) {
    Remote *r = userdata;

    return is_news(r, m, r->loaded_cookie) && sd_bus_message_skip(m, "s") > 0 && read_properties(m, &r->state) >= 0
               ? tell(r)
               : 0;
}

static int on_complete(sd_bus_message *m, void *userdata, _unused_ sd_bus_error *error) {
    Remote *r = userdata;

    if (!is_news(r, m, r->reply_cookie) || sd_bus_message_read(m, "i", &r->code) < 0)
        return 0;
    r->completed = true;
    return tell(r);
}

static int on_owner(sd_bus_message *m, void *userdata, _unused_ sd_bus_error *unused) {
    _cleanup_(sd_bus_creds_unrefp) sd_bus_creds *creds = NULL;
    const char *name, *old_owner, *new_owner;
    Remote *r = userdata;
    Error ignored;

    if (sd_bus_message_read(m, "sss", &name, &old_owner, &new_owner) < 0)
        return 0;
    if (*new_owner)
        return !streq(new_owner, strempty(r->owner)) && remote_load(r, &ignored) == 0 ? tell(r) : 0;
    /* A daemon that our call caught leaving is still connected, and takes its name back. */
    if (!streq(old_owner, strempty(r->owner)) ||
        sd_bus_get_name_creds(r->bus, old_owner, SD_BUS_CREDS_EUID, &creds) >= 0)
        return 0;
    r->vanished = true;
    return tell(r);
}

int remote_watch(Remote *r, Error *error) {
    static const char owner_match[] = "type='signal',sender='org.freedesktop.DBus',interface='org.freedesktop.DBus',"
                                      "member='NameOwnerChanged',arg0='" BUS_NAME "'";

    if (remote_check(sd_bus_match_signal(r->bus, NULL, BUS_NAME, BUS_PATH, PROPERTIES_INTERFACE, "PropertiesChanged",
                                         on_properties, r),
                     error) < 0 ||
        remote_check(sd_bus_match_signal(r->bus, NULL, BUS_NAME, BUS_PATH, BUS_INTERFACE, "PayloadApplicationComplete",
                                         on_complete, r),
                     error) < 0)
        return -1;
    return remote_check(sd_bus_add_match(r->bus, NULL, owner_match, on_owner, r), error);
}

int remote_reboot(Remote *r, bool interactive, Error *error) {
    _cleanup_(sd_bus_error_free) sd_bus_error failure = SD_BUS_ERROR_NULL;

    if (sd_bus_call_method(r->bus, LOGIND_MANAGER, "Reboot", &failure, NULL, "b", interactive) < 0)
        return error_advise(error, ERROR_GENERIC, "reboot by other means", "logind does not reboot (%s)",
                            strempty(failure.message));
    return 0;
}
