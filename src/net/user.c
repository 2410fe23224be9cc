#include "net/user.h"

#include <linux/capability.h>
#include <pwd.h>
#include <sys/syscall.h>
#include <unistd.h>

#include "base/log.h"
#include "base/text.h"
#include "build-config.h"
#include "net/probe.h"

/* The tests build this file once more, with a default. */
#ifndef DEFAULT_USER
#define DEFAULT_USER NETWORK_USER
#endif

static bool default_is_checked;

/* A process has one configuration, and the user database may be slow. */
static int look_up(const char *name, NetUser *ret, Error *error) {
    static NetUser known;
    struct passwd entry, *found = NULL;
    char strings[4 * KIB];

    if (known.uid == 0) {
        getpwnam_r(name, &entry, strings, sizeof(strings), &found);
        if (!found)
            return error_advise(error, ERROR_TRANSFER, "create it, as with systemd-sysusers, or set User= in [Network]",
                                "the network's user %.100s does not exist", name);
        if (found->pw_uid == 0 || found->pw_gid == 0)
            return error_advise(error, ERROR_TRANSFER, "set User= in [Network] to an account of its own",
                                "the network's user %.100s has the ID or the group of root", name);
        known = (NetUser){found->pw_uid, found->pw_gid};
    }
    *ret = known;
    return 0;
}

static bool may_change_user(void) {
    static const uint32_t needed = 1u << CAP_SETUID | 1u << CAP_SETGID | 1u << CAP_KILL;
    struct __user_cap_header_struct header = {.version = _LINUX_CAPABILITY_VERSION_3};
    struct __user_cap_data_struct sets[_LINUX_CAPABILITY_U32S_3] = {0};

    return syscall(SYS_capget, &header, sets) == 0 && (sets[0].effective & needed) == needed;
}

static bool has_default(const Config *config) {
    return !config->network.user && !isempty(DEFAULT_USER) && geteuid() == 0;
}

/* Only ever before the first byte from the network, so that nobody out there can bring root back. */
static int try_default(const Config *config, Error *error) {
    _cleanup_(strv_freep) char **needed = net_probe_needed_files(config);
    _cleanup_(net_probe_done) NetProbe probe = {0};
    NetUser user;

    if (look_up(DEFAULT_USER, &user, error) < 0)
        return -1;
    if (!may_change_user())
        return error_advise(error, ERROR_TRANSFER, "leave the service CAP_SETUID, CAP_SETGID and CAP_KILL",
                            "this process may not change its user");
    if (net_probe(config, needed, &probe, error) < 0) {
        error->advice = "see update-engine-network(8) for what a child needs";
        return -1;
    }
    for (char **path = needed; path && *path; path++)
        if (!strv_contains(probe.readable, *path))
            return error_advise(error, ERROR_TRANSFER, "make it readable for all", "the user %s cannot read %s",
                                DEFAULT_USER, *path);
    return 0;
}

int net_user_check_default(const Config *config, Error *error) {
    static Error obstacle;

    if (!has_default(config))
        return 0;
    if (!default_is_checked) {
        /* The probe's child is started as the default, and so comes by here. */
        default_is_checked = true;
        if (try_default(config, error) < 0)
            obstacle = *error;
    }
    if (obstacle.code == ERROR_NONE)
        return 0;
    *error = obstacle;
    return error_prefix(error, "the network runs as root");
}

const char *net_user_name(const Config *config) {
    const char *name = config->network.user;
    bool is_news = !default_is_checked;
    Error error;

    if (!has_default(config))
        return name && !streq(name, "root") ? name : NULL;
    if (net_user_check_default(config, &error) == 0)
        return DEFAULT_USER;
    if (is_news)
        log_warning("%s; %s.", error.message, error.advice);
    return NULL;
}

int net_user_find(const Config *config, NetUser *ret, Error *error) {
    /* Only root can become another. The child of anyone else is confined all the same. */
    if (geteuid() != 0) {
        *ret = (NetUser){geteuid(), getegid()};
        return 0;
    }
    return look_up(net_user_name(config), ret, error);
}

bool net_user_is(const Config *config, uid_t uid) {
    NetUser user;
    Error ignored;

    return geteuid() == 0 && net_user_name(config) && net_user_find(config, &user, &ignored) == 0 && user.uid == uid;
}
