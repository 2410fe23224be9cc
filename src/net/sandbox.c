#include "net/sandbox.h"

#include <errno.h>
#include <grp.h>
#include <linux/capability.h>
#include <signal.h>
#include <sys/prctl.h>
#include <sys/syscall.h>
#include <unistd.h>

static int change_user(NetUser user) {
    /* Needs CAP_SETPCAP. Without it, no new privileges keeps the bounding set out of reach. */
    for (unsigned long capability = 0; prctl(PR_CAPBSET_DROP, capability, 0L, 0L, 0L) == 0; capability++)
        continue;
    return setgroups(0, NULL) < 0 || setresgid(user.gid, user.gid, user.gid) < 0
               ? -1
               : setresuid(user.uid, user.uid, user.uid);
}

/* Also the inheritable ones, and any that the secure bits kept through the change of user. */
static int drop_capabilities(void) {
    struct __user_cap_header_struct header = {.version = _LINUX_CAPABILITY_VERSION_3};
    struct __user_cap_data_struct none[_LINUX_CAPABILITY_U32S_3] = {0};

    return (int) syscall(SYS_capset, &header, none);
}

int sandbox_enter(NetUser user, Error *error) {
    pid_t parent = getppid();

    /* The change of user clears the signal, so that comes after it. */
    if (chdir("/") < 0 || (geteuid() == 0 && change_user(user) < 0) || drop_capabilities() < 0 ||
        prctl(PR_SET_NO_NEW_PRIVS, 1L, 0L, 0L, 0L) < 0 || prctl(PR_SET_DUMPABLE, 0L, 0L, 0L, 0L) < 0 ||
        prctl(PR_SET_PDEATHSIG, (long) SIGKILL, 0L, 0L, 0L) < 0)
        return error_errno(error, ERROR_GENERIC, errno, "cannot become user %u", user.uid);
    if (geteuid() == 0 || getppid() != parent)
        return error_set(error, ERROR_GENERIC, "still root, or without a parent");
    return 0;
}
