#include "net/sandbox.h"

#include <errno.h>
#include <fcntl.h>
#include <grp.h>
#include <linux/capability.h>
#include <pthread.h>
#include <signal.h>
#include <sys/prctl.h>
#include <sys/resource.h>
#include <sys/syscall.h>
#include <unistd.h>
#ifdef SYS_landlock_create_ruleset
#include <linux/landlock.h>
#endif

#include "base/fileio.h"

/* Counts all of the user's threads, also those of a container that has the same ID. */
#define THREADS_MAX 1024
#define THREAD_STACK_SIZE (2 * MIB)
#define DATA_SIZE_MAX (256 * MIB)
/* For the credentials, which lie in files in memory. */
#define FILE_SIZE_MAX (32 * MIB)

#if defined(__SANITIZE_ADDRESS__) || defined(__SANITIZE_THREAD__)
#define HAS_SHADOW_MEMORY 1
#elif defined(__has_feature)
#define HAS_SHADOW_MEMORY (__has_feature(address_sanitizer) || __has_feature(thread_sanitizer))
#else
#define HAS_SHADOW_MEMORY 0
#endif

static void lower_limit(int resource, rlim_t most) {
    struct rlimit limit;

    if (getrlimit(resource, &limit) == 0)
        setrlimit(resource, &(struct rlimit){MIN(limit.rlim_cur, most), MIN(limit.rlim_max, most)});
}

static void limit_memory(void) {
    _cleanup_close_ int fd = open("/proc/self/oom_score_adj", O_WRONLY | O_CLOEXEC);
    pthread_attr_t attributes;

    if (fd >= 0)
        write_full(fd, "1000", strlen("1000"));
    lower_limit(RLIMIT_FSIZE, FILE_SIZE_MAX);
    if (HAS_SHADOW_MEMORY)
        return;
    lower_limit(RLIMIT_DATA, DATA_SIZE_MAX);
    /* The resolver's stacks count as data, and would be as large as LimitSTACK=. */
    pthread_attr_init(&attributes);
    pthread_attr_setstacksize(&attributes, THREAD_STACK_SIZE);
    pthread_setattr_default_np(&attributes);
    pthread_attr_destroy(&attributes);
}

/* The filter cannot tell the bind() that the resolver needs from one that makes a socket in a folder. Reading stays
 * free, since there is no telling which files NSS modules and the TLS library need. */
static void forbid_changing_files(void) {
#ifdef SYS_landlock_create_ruleset
    const uint64_t first_version = (LANDLOCK_ACCESS_FS_MAKE_SYM << 1) - 1;
    const struct landlock_ruleset_attr rules = {
        .handled_access_fs = first_version & ~(LANDLOCK_ACCESS_FS_READ_FILE | LANDLOCK_ACCESS_FS_READ_DIR)};
    _cleanup_close_ int fd = (int) syscall(SYS_landlock_create_ruleset, &rules, sizeof(rules), 0);

    if (fd >= 0)
        syscall(SYS_landlock_restrict_self, fd, 0);
#endif
}

static int change_user(NetUser user) {
    lower_limit(RLIMIT_NPROC, THREADS_MAX);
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

    limit_memory();
    /* The change of user clears the signal, so that comes after it. */
    if (chdir("/") < 0 || (geteuid() == 0 && change_user(user) < 0) || drop_capabilities() < 0 ||
        prctl(PR_SET_NO_NEW_PRIVS, 1L, 0L, 0L, 0L) < 0 || prctl(PR_SET_DUMPABLE, 0L, 0L, 0L, 0L) < 0 ||
        prctl(PR_SET_PDEATHSIG, (long) SIGKILL, 0L, 0L, 0L) < 0)
        return error_errno(error, ERROR_GENERIC, errno, "cannot become user %u", user.uid);
    if (geteuid() == 0 || getppid() != parent)
        return error_set(error, ERROR_GENERIC, "still root, or without a parent");
    forbid_changing_files();
    return 0;
}
