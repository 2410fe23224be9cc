/* Only listens to the daemon, and so does not keep it running. */
#include <signal.h>

#include "base/fileio.h"
#include "base/log.h"
#include "base/options.h"
#include "base/textfile.h"
#include "programs/notify/notification.h"
#include "programs/remote/remote.h"

#define REFRESH_USEC (1 * USEC_PER_SEC)

static const char help[] = "Usage: update-engine-notify [OPTION...]\n"
                           "Shows system updates as desktop notifications.\n\n"
                           "      --session  Look for the daemon on the session bus\n"
                           "  -h, --help     Show this help\n"
                           "      --version  Show the version\n";

typedef enum View {
    VIEW_NONE,
    VIEW_RUNNING,
    VIEW_PAUSED,
    VIEW_RESTART,
    VIEW_FAILURE,
} View;

typedef struct Notifier {
    Remote remote;
    Notification notification;
    View view;
    int shown_status;
    uint64_t shown_usec;
    char *reported_reason;
} Notifier;

static void notifier_done(Notifier *n) {
    notification_done(&n->notification);
    remote_done(&n->remote);
    free(n->reported_reason);
}

static bool show(Notifier *n, View view, Content content) {
    Error error;

    n->view = view;
    n->shown_status = n->remote.state.status;
    n->shown_usec = now_usec();
    if (notification_show(&n->notification, &content, &error) == 0)
        return true;
    log_debug("%s.", error.message);
    return false;
}

static bool show_failure(Notifier *n, const char *summary, const char *body) {
    return show(n, VIEW_FAILURE, (Content){summary, body, NULL, -1, URGENCY_CRITICAL});
}

static void show_progress(Notifier *n) {
    static const char *const running[] = {"pause", "Pause", "cancel", "Cancel", NULL};
    static const char *const paused[] = {"resume", "Resume", "cancel", "Cancel", NULL};
    const RemoteState *s = &n->remote.state;
    View view = s->suspended ? VIEW_PAUSED : VIEW_RUNNING;
    int percent = (int) (s->progress * 100);

    if (view == n->view &&
        (n->notification.dismissed || (s->status == n->shown_status && now_usec() - n->shown_usec < REFRESH_USEC)))
        return;

    _cleanup_(buffer_done) Buffer body = {0};
    buffer_printf(&body, "%s, %d%%", status_label(s->status), percent);
    if (*s->retry_reason)
        buffer_printf(&body, ", retrying in %s", format_duration(s->retry_seconds).s);
    else if (s->seconds_left > 0 && !s->suspended)
        buffer_printf(&body, ", %s left", format_duration((uint64_t) s->seconds_left).s);

    /* GNOME Shell shows its banner again at each replacement, unless the urgency is low. */
    Urgency urgency = view == n->view ? URGENCY_LOW : URGENCY_NORMAL;
    show(n, view,
         (Content){s->suspended ? "System update paused" : "Updating the system", buffer_string(&body),
                   s->suspended ? paused : running, percent, urgency});
}

static void show_restart(Notifier *n) {
    static const char *const actions[] = {"restart", "Restart now", NULL};
    const RemoteState *s = &n->remote.state;
    int slot = slot_from_name(s->active);
    const char *version = slot != SLOT_NONE ? s->slot_versions[slot] : "";
    _cleanup_free_ char *body = xasprintf("%s%s is ready.", *version ? "Version " : "The update", version);

    if (n->view != VIEW_RESTART)
        show(n, VIEW_RESTART, (Content){"Restart to finish", body, actions, -1, URGENCY_NORMAL});
}

/* Remembered in a file, so that a rollback is told once and not at every login. */
static void report_rollback(Notifier *n) {
    const char *reason = n->remote.state.reason, *state_home = getenv("XDG_STATE_HOME");
    _cleanup_free_ char *folder =
        isempty(state_home) ? xasprintf("%s/.local/state", strempty(getenv("HOME"))) : xstrdup(state_home);
    _cleanup_free_ char *path = xasprintf("%s/update-engine-notify", folder);
    Error error;

    if (!n->reported_reason && text_read_file(path, 4 * KIB, &n->reported_reason, &error) < 0)
        n->reported_reason = xstrdup("");
    if (streq(reason, n->reported_reason) ||
        (*reason && !show_failure(n, "The system update did not take effect", reason)))
        return;
    set_string(&n->reported_reason, reason);
    if (make_directories(folder, 0700, &error) < 0 || write_file_atomic(path, reason, strlen(reason), 0600, &error) < 0)
        log_warning("%s.", error.message);
}

static void withdraw(Notifier *n) {
    notification_close(&n->notification);
    n->view = VIEW_NONE;
}

static void on_completed(Notifier *n, bool was_shown) {
    int code = n->remote.code;

    /* A poll that cannot reach its server, or asks for a delta that is not there, is not for the user to mend. */
    if (!remote_code_is_success(code) && code != ERROR_CANCELLED && code != ERROR_BUSY && code != ERROR_ROLLED_BACK &&
        code != ERROR_DEFERRED && !(code == ERROR_DECLINED && *n->remote.state.held_by) &&
        (was_shown || code != ERROR_TRANSFER))
        show_failure(n, "The system update failed", n->remote.state.error_message);
    else if (was_shown)
        withdraw(n);
}

static void on_changed(void *userdata) {
    Notifier *n = userdata;
    Remote *r = &n->remote;
    bool was_shown = n->view == VIEW_RUNNING || n->view == VIEW_PAUSED, completed = r->completed;

    r->completed = false;
    if (r->vanished) {
        if (was_shown)
            show_failure(n, "The system update was interrupted", "It goes on from here the next time.");
    } else if (r->state.status >= STATUS_DOWNLOADING && r->state.status <= STATUS_FINALIZING)
        show_progress(n);
    else if (r->state.status == STATUS_NEED_REBOOT)
        show_restart(n);
    else if (completed)
        on_completed(n, was_shown);
    else if (r->state.status == STATUS_IDLE && n->view == VIEW_RESTART)
        withdraw(n);
    if (!r->vanished)
        report_rollback(n);
}

static int on_answer(sd_bus_message *reply, void *userdata, _unused_ sd_bus_error *unused) {
    const sd_bus_error *failure = sd_bus_message_get_error(reply);

    if (failure && !sd_bus_error_has_name(failure, BUS_ERROR("NothingToDo")))
        show_failure(userdata, "That did not work", strempty(failure->message));
    return 0;
}

static void on_action(void *userdata, const char *key) {
    Notifier *n = userdata;
    const char *member = streq(key, "pause")    ? "Suspend"
                         : streq(key, "resume") ? "Resume"
                         : streq(key, "cancel") ? "Cancel"
                                                : NULL;
    Error error;

    if (member)
        sd_bus_call_method_async(n->remote.bus, NULL, BUS_NAME, BUS_PATH, BUS_INTERFACE, member, on_answer, n, "");
    else if (streq(key, "restart") && remote_reboot(&n->remote, true, &error) < 0)
        show_failure(n, "Cannot restart", error.message);
}

static int on_signal(sd_event_source *source, _unused_ const struct signalfd_siginfo *info, void *userdata) {
    /* Its buttons would do nothing from now on. */
    if (((Notifier *) userdata)->view != VIEW_FAILURE)
        withdraw(userdata);
    return sd_event_exit(sd_event_source_get_event(source), EXIT_SUCCESS);
}

int main(int argc, char **argv) {
    static const struct option options[] = {{"session", no_argument, NULL, OPTION_FIRST}, OPTIONS_END};
    bool session = false;

    for (int option; (option = getopt_long(argc, argv, "h", options, NULL)) >= 0; session = true)
        if (option != OPTION_FIRST)
            options_exit(option, help);
    if (optind < argc)
        usage_error("unexpected argument '%s'", argv[optind]);
    log_setup(LOG_INFO);

    _cleanup_(sd_event_unrefp) sd_event *event = NULL;
    _cleanup_(notifier_done) Notifier n = {
        .remote = {.changed = on_changed, .userdata = &n},
        .notification = {.on_action = on_action, .userdata = &n},
    };
    Error error;

    loop_check(sd_event_new(&event));
    loop_on_termination(event, on_signal, &n);
    if (bus_connect(true, &n.notification.bus, &error) < 0 || notification_listen(&n.notification, &error) < 0 ||
        remote_open(&n.remote, session, &error) < 0 || remote_watch(&n.remote, &error) < 0)
        return log_failure(&error);
    loop_check(sd_bus_attach_event(n.remote.bus, event, 0));
    loop_check(sd_bus_attach_event(n.notification.bus, event, 0));
    sd_bus_set_exit_on_disconnect(n.remote.bus, true);
    sd_bus_set_exit_on_disconnect(n.notification.bus, true);

    if (remote_load(&n.remote, &error) == 0)
        on_changed(&n);
    log_info("Watching for updates.");
    return sd_event_loop(event) == 0 ? EXIT_SUCCESS : EXIT_FAILURE;
}
