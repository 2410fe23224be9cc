/* update-engine-network: gives up its privileges, and then does the one job that its parent has for it. */
#include <unistd.h>

#include "base/log.h"
#include "base/text.h"
#include "build-config.h"
#include "fetch/handover.h"
#include "fetch/relay.h"
#include "fleet/confined-reply.h"
#include "fleet/request.h"
#include "net/filter.h"
#include "net/parent.h"
#include "net/probe.h"
#include "net/sandbox.h"
#include "share/relay.h"

static bool parse_arguments(char **argv, NetRole *ret_role, NetUser *ret_user) {
    uint64_t uid, gid;

    if (!streq(argv[1], NET_VERSION) || !parse_u64(argv[3], &uid) || !parse_u64(argv[4], &gid) || uid >= UINT32_MAX ||
        gid >= UINT32_MAX)
        return false;
    *ret_user = (NetUser){(uid_t) uid, (gid_t) gid};
    for (*ret_role = 0; *ret_role < N_NET_ROLES; (*ret_role)++)
        if (streq(argv[2], net_role_name(*ret_role)))
            return true;
    return false;
}

static int run(NetRole role, Error *error) {
    sd_event *event = NULL;
    Error unfiltered = {0};

    if ((role == NET_FETCH || role == NET_REQUEST || role == NET_PROBE) && handover_prepare(error) < 0)
        return -1;
    if (role == NET_FETCH || role == NET_SERVE || role == NET_DISCOVER)
        loop_check(sd_event_new(&event));
    /* Going on is still better than the network as root, or no updates. The check tells of it. */
    if (filter_load(role, &unfiltered) < 0 && HAVE_SECCOMP && role != NET_PROBE)
        log_warning("There is no system-call filter: %s.", unfiltered.message);

    Message setup = parent_setup();
    switch (role) {
    case NET_FETCH:
        relay_run(event, &setup);
    case NET_REQUEST:
        request_run(&setup);
        return 0;
    case NET_PARSE:
        confined_reply_run(&setup);
        return 0;
#if HAVE_MICROHTTPD
    case NET_SERVE:
        return relay_serve(event, &setup, error);
#endif
#if HAVE_AVAHI
    case NET_DISCOVER:
        return relay_discover(event, &setup, error);
#endif
    case NET_PROBE:
        return net_probe_run(&setup, &unfiltered, error);
    default:
        return error_set(error, ERROR_GENERIC, "this build lacks the library for that job");
    }
}

int main(int argc, char **argv) {
    NetRole role;
    NetUser user;
    Error error;

    log_setup(LOG_INFO);
    if (argc != 5 || !parse_arguments(argv, &role, &user)) {
        log_error("Only the other programs of update-engine " PROJECT_VERSION " start this one.");
        return NET_EXIT_VERSION;
    }
    if (sandbox_enter(user, &error) < 0) {
        log_failure(&error);
        _exit(NET_EXIT_PRIVILEGED);
    }
    /* Libraries' exit handlers expect more of the system than is left. */
    _exit(run(role, &error) < 0 ? log_failure(&error) : EXIT_SUCCESS);
}
