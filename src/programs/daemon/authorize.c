/* Decides whether a caller may use a method: root may, and polkit is asked about the rest. */
#include <unistd.h>

#include "net/user.h"
#include "programs/daemon/service.h"

#define POLKIT_ALLOW_INTERACTION 1u
#define POLKIT_TIMEOUT_USEC (300 * USEC_PER_SEC)

static int decide(Call *call, const char *name, const char *why) {
    _cleanup_(sd_bus_error_free) sd_bus_error refusal = SD_BUS_ERROR_NULL;

    if (name)
        sd_bus_error_setf(&refusal, name, "%s is not allowed: %s.", sd_bus_message_get_member(call->message), why);
    call->pending = sd_bus_slot_unref(call->pending);
    call->decided(call, name ? &refusal : NULL);
    return 0;
}

static int on_polkit_reply(sd_bus_message *reply, void *userdata, _unused_ sd_bus_error *unused) {
    int authorized, challenge;

    if (sd_bus_message_is_method_error(reply, NULL) || sd_bus_message_enter_container(reply, 'r', "bba{ss}") < 0 ||
        sd_bus_message_read(reply, "bb", &authorized, &challenge) < 0)
        return decide(userdata, SD_BUS_ERROR_ACCESS_DENIED,
                      "polkit does not answer, and without it only root may do this");
    if (authorized)
        return decide(userdata, NULL, NULL);
    if (challenge)
        return decide(userdata, SD_BUS_ERROR_INTERACTIVE_AUTHORIZATION_REQUIRED,
                      "it needs authentication; run it as root or add a polkit rule");
    return decide(userdata, SD_BUS_ERROR_ACCESS_DENIED, "polkit refused; run it as root or add a polkit rule");
}

static int ask_polkit(Call *call) {
    _cleanup_(sd_bus_message_unrefp) sd_bus_message *m = NULL;
    _cleanup_free_ char *action = xasprintf(BUS_NAME ".%s", call->action);
    uint32_t flags =
        sd_bus_message_get_allow_interactive_authorization(call->message) > 0 ? POLKIT_ALLOW_INTERACTION : 0;
    sd_bus *bus = call->service->bus;

    call->pending = sd_bus_slot_unref(call->pending);
    if (sd_bus_message_new_method_call(bus, &m, "org.freedesktop.PolicyKit1", "/org/freedesktop/PolicyKit1/Authority",
                                       "org.freedesktop.PolicyKit1.Authority", "CheckAuthorization") < 0 ||
        sd_bus_message_append(m, "(sa{sv})sa{ss}us", "system-bus-name", 1, "name", "s",
                              sd_bus_message_get_sender(call->message), action, 0, flags, "") < 0 ||
        sd_bus_call_async(bus, &call->pending, m, on_polkit_reply, call, POLKIT_TIMEOUT_USEC) < 0)
        return decide(call, SD_BUS_ERROR_ACCESS_DENIED, "polkit cannot be asked");
    return 0;
}

static int on_user_reply(sd_bus_message *reply, void *userdata, _unused_ sd_bus_error *unused) {
    uint32_t uid;

    if (sd_bus_message_is_method_error(reply, NULL) || sd_bus_message_read(reply, "u", &uid) < 0)
        return decide(userdata, SD_BUS_ERROR_ACCESS_DENIED, "the caller has left the bus");
    /* Whatever polkit's rules say, which may be generous to all users. */
    if (net_user_is(((Call *) userdata)->service->config, uid))
        return decide(userdata, SD_BUS_ERROR_ACCESS_DENIED, "the network's user has no say over updates");
    /* Our own user could do all of this without us. */
    return uid == 0 || uid == geteuid() ? decide(userdata, NULL, NULL) : ask_polkit(userdata);
}

void authorize(Call *call) {
    if (sd_bus_call_method_async(call->service->bus, &call->pending, "org.freedesktop.DBus", "/org/freedesktop/DBus",
                                 "org.freedesktop.DBus", "GetConnectionUnixUser", on_user_reply, call, "s",
                                 sd_bus_message_get_sender(call->message)) < 0)
        decide(call, SD_BUS_ERROR_ACCESS_DENIED, "the bus cannot be asked who calls");
}
