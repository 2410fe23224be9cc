#include "net/user.h"

#include <linux/capability.h>
#include <pwd.h>
#include <sys/syscall.h>
#include <unistd.h>

#include "build-config.h"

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
    return !config->network.user && !isempty(NETWORK_USER) && geteuid() == 0;
}

int net_user_check_default(const Config *config, Error *error) {
    static Error obstacle;
    static bool checked;
    NetUser user;

    if (!has_default(config))
        return 0;
    if (!checked && look_up(NETWORK_USER, &user, &obstacle) == 0 && !may_change_user())
        error_advise(&obstacle, ERROR_TRANSFER, "leave the service CAP_SETUID, CAP_SETGID and CAP_KILL",
                     "this process may not change its user");
    checked = true;
    if (obstacle.code == ERROR_NONE)
        return 0;
    *error = obstacle;
    return error_prefix(error, "the network runs as root");
}

const char *net_user_name(const Config *config) {
    const char *name = config->network.user;
    Error ignored;

    if (has_default(config) && net_user_check_default(config, &ignored) == 0)
        name = NETWORK_USER;
    return name && !streq(name, "root") ? name : NULL;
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
