#include "programs/daemon/service.h"

#include <errno.h>
#include <sys/inotify.h>
#include <systemd/sd-daemon.h>

#include "base/log.h"

void service_send_status(Service *s, const char *destination) {
    _cleanup_(sd_bus_message_unrefp) sd_bus_message *m = NULL;

    if (sd_bus_message_new_signal(s->bus, &m, BUS_PATH, BUS_INTERFACE, "StatusUpdate") >= 0 &&
        sd_bus_message_append(m, "id", s->published.status, s->published.progress) >= 0)
        sd_bus_send_to(s->bus, m, destination, NULL);
}

static void tell_systemd(const Published *p) {
    if (status_is_busy(p->status))
        sd_notifyf(false, "STATUS=%s %d%%%s%s", activity_label(p->status, p->bytes_total), (int) (p->progress * 100),
                   p->suspended       ? " (suspended)"
                   : *p->retry_reason ? ", waiting to retry. "
                                      : "",
                   p->retry_reason);
    else
        sd_notifyf(false, "STATUS=%s. %s", status_label(p->status), *p->boot_error ? p->boot_error : p->error_message);
}

static void service_on_changed(void *userdata, bool progressed) {
    Service *s = userdata;

    properties_publish(s);
    if (s->ready && progressed)
        service_send_status(s, NULL);
    if (s->ready)
        tell_systemd(&s->published);
    service_check_idle(s);
}

static void service_on_completed(void *userdata, ErrorCode code) {
    Service *s = userdata;

    sd_bus_emit_signal(s->bus, BUS_PATH, BUS_INTERFACE, "PayloadApplicationComplete", "i", (int) code);
}

static bool has_work(const Service *s) {
    return !attempter_is_idle(s->attempter) || !LIST_EMPTY(&s->calls);
}

static bool is_needed(const Service *s) {
    return has_work(s) || sd_bus_track_count(s->bound) > 0 || sharing_has_offers(s->sharing);
}

void service_check_idle(Service *s) {
    if (s->ready && s->idle_usec > 0 && !is_needed(s))
        timer_arm(&s->idle, s->idle_usec);
    else
        timer_stop(&s->idle);
}

static void service_on_activity(void *userdata) {
    service_check_idle(userdata);
}

static int service_on_unbound(_unused_ sd_bus_track *track, void *userdata) {
    service_check_idle(userdata);
    return 1;
}

static int service_on_message(sd_bus_message *m, void *userdata, _unused_ sd_bus_error *error) {
    if (sd_bus_message_is_method_call(m, NULL, NULL))
        service_check_idle(userdata);
    return 0;
}

static void service_on_idle(void *userdata) {
    Service *s = userdata;

    s->leaving = !is_needed(s);
}

/* systemd hears first, so that it starts us again for a call that comes after the name is gone. Calls that came
 * before are all in our queue once the release has been answered. Returns false if one of them needs us to stay. */
static bool leave_bus(Service *s) {
    sd_notify(false, "STOPPING=1");
    sd_bus_release_name(s->bus, BUS_NAME);
    while (sd_bus_process(s->bus, NULL) > 0)
        continue;
    if (!is_needed(s))
        return true;

    sd_bus_request_name(s->bus, BUS_NAME, 0);
    overtime_begin(s);
    s->idle_usec = MIN(s->idle_usec, USEC_PER_SEC);
    s->leaving = false;
    return false;
}

void service_stop(Service *s) {
    if (s->stopping)
        return;
    s->stopping = true;
    sd_notify(false, "STOPPING=1");
    attempter_stop(s->attempter);
    gate_cancel(&s->query_gate);
    for (Call *call = LIST_FIRST(&s->calls), *next; call; call = next) {
        next = LIST_NEXT(call, link);
        if (call->pending) {
            sd_bus_reply_method_errorf(call->message, BUS_ERROR("Busy"), "The engine is stopping.");
            call_free(call);
        }
    }
}

static int service_on_signal(_unused_ sd_event_source *source, _unused_ const struct signalfd_siginfo *info,
                             void *userdata) {
    service_stop(userdata);
    return 0;
}

static int service_on_disconnected(_unused_ sd_bus_message *m, void *userdata, _unused_ sd_bus_error *error) {
    Service *s = userdata;

    /* An update does not need the bus, so it is finished first. */
    log_warning("The bus has gone away.");
    s->disconnected = true;
    if (s->overtime.begun || attempter_is_suspended(s->attempter) || s->published.status == STATUS_CLEANUP)
        service_stop(s);
    return 0;
}

static void refresh(Service *s);

static void service_on_refreshed(void *userdata, _unused_ const Error *error) {
    Service *s = userdata;

    s->refreshing = false;
    if (s->refresh_again)
        refresh(s);
}

static void refresh(Service *s) {
    s->refresh_again = s->refreshing;
    if (s->refreshing || s->stopping || s->attempter->stage != STAGE_IDLE)
        return;
    s->refreshing = true;
    slots_submit(s->attempter->slots, NULL, service_on_refreshed, s);
}

/* A sideload works on the same state. */
static int service_on_state_replaced(_unused_ sd_event_source *source, _unused_ const struct inotify_event *event,
                                     void *userdata) {
    refresh(userdata);
    return 0;
}

static int attach(Service *s, Error *error) {
    int r;

    if ((r = sd_bus_add_object_vtable(s->bus, NULL, BUS_PATH, BUS_INTERFACE, method_vtable, s)) < 0 ||
        (r = sd_bus_add_object_vtable(s->bus, NULL, BUS_PATH, BUS_INTERFACE, property_vtable, s)) < 0 ||
        (r = sd_bus_add_filter(s->bus, NULL, service_on_message, s)) < 0 ||
        (r = sd_bus_match_signal(s->bus, NULL, "org.freedesktop.DBus.Local", NULL, "org.freedesktop.DBus.Local",
                                 "Disconnected", service_on_disconnected, s)) < 0 ||
        (r = sd_bus_track_new(s->bus, &s->bound, service_on_unbound, s)) < 0 ||

        (r = sd_bus_attach_event(s->bus, s->event, SD_EVENT_PRIORITY_NORMAL)) < 0)
        return error_errno(error, ERROR_GENERIC, r, "cannot set up the bus object");

    r = sd_bus_request_name(s->bus, BUS_NAME, 0);
    if (r == -EEXIST)
        return error_advise(error, ERROR_GENERIC, "stop it first", "another daemon already has the name " BUS_NAME);
    if (r < 0) {
        error_errno(error, ERROR_GENERIC, r, "cannot take the name " BUS_NAME);
        error->advice = "install the bus policy and run as root, or use --session";
        return -1;
    }
    return 0;
}

static void serve(Service *s) {
    s->attempter->bus = s->bus;

    sd_event_set_watchdog(s->event, true);
    s->ready = true;
    tell_systemd(&s->published);
    sd_notify(false, "READY=1");
    if (*s->published.boot_error)
        log_warning("%s", s->published.boot_error);
    else
        log_info("Ready; slot %s is running.", s->published.booted);
    attempter_enable_merging(s->attempter);
    service_check_idle(s);

    while (!((s->stopping || s->disconnected) && !has_work(s)) && !(s->leaving && leave_bus(s)))
        loop_check(sd_event_run(s->event, UINT64_MAX));
    s->ready = false;
    sd_bus_detach_event(s->bus);
}

int service_run(sd_event *event, sd_bus *bus, const Config *config, uint64_t idle_usec, Error *error) {
    _cleanup_free_ Service *s = NEW(Service, 1);

    *s = (Service){.event = event, .bus = bus, .config = config, .idle_usec = idle_usec, .query_gate = GATE_INIT};
    loop_on_termination(event, service_on_signal, s);
    timer_init(&s->idle, event, service_on_idle, s);
    s->queries = pool_new(event, 1);
    s->attempter = attempter_new(event, config, &(AttempterObserver){service_on_changed, service_on_completed, s});
    attempter_enable_hooks(s->attempter);

    /* The name is taken only once the properties are true and everything else is in place. */
    while (!attempter_is_idle(s->attempter))
        loop_check(sd_event_run(event, UINT64_MAX));
    s->attempter->sharing = s->sharing = sharing_new(event, config, service_on_activity, s);
    sd_event_add_inotify(event, &s->watch, config->state_directory, IN_MOVED_TO, service_on_state_replaced, s);

    int r = attach(s, error);
    if (r == 0)
        serve(s);

    sd_event_source_disable_unref(s->watch);
    timer_stop(&s->idle);
    overtime_end(s);
    sharing_free(s->sharing);
    sd_bus_track_unref(s->bound);
    attempter_free(s->attempter);
    pool_free(s->queries);
    return r == 0 && s->disconnected && !s->stopping
               ? error_set(error, ERROR_GENERIC, "the connection to the bus was lost")
               : r;
}
