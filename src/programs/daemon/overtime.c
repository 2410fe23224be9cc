/* Work that was accepted after the daemon told systemd that it is stopping. systemd sends such a service no SIGTERM,
 * and only waits. So we ask it whether we are to stop, and win its patience a little at a time. */
#include <systemd/sd-daemon.h>

#include "programs/daemon/service.h"

#define SYSTEMD "org.freedesktop.systemd1"
#define ASK_USEC (1 * USEC_PER_SEC)
#define PATIENCE_USEC "30000000"

static void get_property(Service *s, const char *path, const char *interface, const char *name,
                         sd_bus_message_handler_t on_reply) {
    s->overtime.call = sd_bus_slot_unref(s->overtime.call);
    sd_bus_call_method_async(s->bus, &s->overtime.call, SYSTEMD, path, "org.freedesktop.DBus.Properties", "Get",
                             on_reply, s, "ss", interface, name);
}

static int go_on(Service *s) {
    sd_notify(false, "EXTEND_TIMEOUT_USEC=" PATIENCE_USEC);
    timer_arm(&s->overtime.timer, ASK_USEC);
    return 0;
}

/* A start job comes from a call that found the name gone, and has reached us since. */
static int on_job_type(sd_bus_message *reply, void *userdata, _unused_ sd_bus_error *error) {
    const char *type;

    if (sd_bus_message_is_method_error(reply, NULL) || sd_bus_message_read(reply, "v", "s", &type) <= 0 ||
        (!streq(type, "stop") && !streq(type, "restart")))
        return go_on(userdata);
    service_stop(userdata);
    return 0;
}

static int on_job(sd_bus_message *reply, void *userdata, _unused_ sd_bus_error *error) {
    const char *path;
    uint32_t id;

    if (sd_bus_message_is_method_error(reply, NULL) || sd_bus_message_read(reply, "v", "(uo)", &id, &path) <= 0 ||
        id == 0)
        return go_on(userdata);
    get_property(userdata, path, SYSTEMD ".Job", "JobType", on_job_type);
    return 0;
}

static void overtime_on_timer(void *userdata) {
    get_property(userdata, "/org/freedesktop/systemd1/unit/self", SYSTEMD ".Unit", "Job", on_job);
}

void overtime_begin(Service *s) {
    if (s->overtime.begun || !getenv("NOTIFY_SOCKET"))
        return;
    s->overtime.begun = true;
    timer_init(&s->overtime.timer, s->event, overtime_on_timer, s);
    overtime_on_timer(s);
}

void overtime_end(Service *s) {
    timer_stop(&s->overtime.timer);
    s->overtime.call = sd_bus_slot_unref(s->overtime.call);
}
