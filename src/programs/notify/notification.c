#include "programs/notify/notification.h"

#include "base/memory.h"

#define SERVER "org.freedesktop.Notifications"
#define SERVER_PATH "/org/freedesktop/Notifications"
#define NEVER_EXPIRES 0

static bool is_ours(const Notification *n, sd_bus_message *m, uint32_t id) {
    return id == n->id && n->server && streq(n->server, strempty(sd_bus_message_get_sender(m)));
}

static int on_action(sd_bus_message *m, void *userdata, _unused_ sd_bus_error *error) {
    Notification *n = userdata;
    const char *key;
    uint32_t id;

    if (sd_bus_message_read(m, "us", &id, &key) > 0 && is_ours(n, m, id)) {
        n->acted = true;
        n->on_action(n->userdata, key);
    }
    return 0;
}

static int on_closed(sd_bus_message *m, void *userdata, _unused_ sd_bus_error *error) {
    Notification *n = userdata;
    uint32_t id;

    /* Servers also close a notification when one of its buttons is pressed. */
    if (sd_bus_message_read(m, "u", &id) > 0 && is_ours(n, m, id)) {
        n->dismissed = !n->acted;
        n->id = 0;
    }
    return 0;
}

int notification_listen(Notification *n, Error *error) {
    int r = sd_bus_match_signal(n->bus, NULL, SERVER, SERVER_PATH, SERVER, "ActionInvoked", on_action, n);

    if (r >= 0)
        r = sd_bus_match_signal(n->bus, NULL, SERVER, SERVER_PATH, SERVER, "NotificationClosed", on_closed, n);
    return r < 0 ? error_errno(error, ERROR_GENERIC, r, "cannot listen to the notification server") : 0;
}

static bool reads_markup(sd_bus *bus) {
    _cleanup_(sd_bus_message_unrefp) sd_bus_message *reply = NULL;
    _cleanup_(strv_freep) char **capabilities = NULL;

    if (sd_bus_call_method(bus, SERVER, SERVER_PATH, SERVER, "GetCapabilities", NULL, &reply, "") < 0 ||
        sd_bus_message_read_strv(reply, &capabilities) < 0)
        return true;
    for (size_t i = 0; capabilities && capabilities[i]; i++)
        if (streq(capabilities[i], "body-markup"))
            return true;
    return false;
}

/* The body quotes URLs, versions and programs' output, which must stay text. */
static char *escape_body(sd_bus *bus, const char *text) {
    Buffer escaped = {0};

    if (!strpbrk(text, "<>&") || !reads_markup(bus))
        return xstrdup(text);
    for (; *text; text++)
        if (*text == '<' || *text == '>' || *text == '&')
            buffer_printf(&escaped, "&%s;", *text == '<' ? "lt" : *text == '>' ? "gt" : "amp");
        else
            buffer_append(&escaped, text, 1);
    return buffer_take(&escaped);
}

int notification_show(Notification *n, const Content *c, Error *error) {
    _cleanup_(sd_bus_message_unrefp) sd_bus_message *m = NULL;
    _cleanup_(sd_bus_message_unrefp) sd_bus_message *reply = NULL;
    _cleanup_free_ char *body = escape_body(n->bus, c->body);
    const char *icon = c->urgency == URGENCY_CRITICAL ? "dialog-error" : "system-software-update";
    bool running = c->percent >= 0;
    int r;

    /* The last two hints are sent only with a percentage. */
    if ((r = sd_bus_message_new_method_call(n->bus, &m, SERVER, SERVER_PATH, SERVER, "Notify")) < 0 ||
        (r = sd_bus_message_append(m, "susss", "System update", n->id, icon, c->summary, body)) < 0 ||
        (r = sd_bus_message_append_strv(m, (char **) c->actions)) < 0 ||
        (r = sd_bus_message_append(m, "a{sv}", running ? 4 : 2, "urgency", "y", (int) c->urgency, "resident", "b",
                                   running, "suppress-sound", "b", true, "value", "i", c->percent)) < 0 ||
        (r = sd_bus_message_append(m, "i", NEVER_EXPIRES)) < 0 || (r = sd_bus_call(n->bus, m, 0, NULL, &reply)) < 0 ||
        (r = sd_bus_message_read(reply, "u", &n->id)) < 0)
        return error_errno(error, ERROR_GENERIC, r, "cannot show a notification");
    set_string(&n->server, sd_bus_message_get_sender(reply));
    n->acted = n->dismissed = false;
    return 0;
}

void notification_close(Notification *n) {
    if (n->id != 0)
        sd_bus_call_method_async(n->bus, NULL, SERVER, SERVER_PATH, SERVER, "CloseNotification", NULL, NULL, "u",
                                 n->id);
    n->id = 0;
}

void notification_done(Notification *n) {
    n->bus = sd_bus_flush_close_unref(n->bus);
    free(n->server);
}
