#include "net/filter.h"

#include "build-config.h"

#if HAVE_SECCOMP
#include <errno.h>
#include <fcntl.h>
#include <linux/netlink.h>
#include <sched.h>
#include <seccomp.h>
#include <sys/ioctl.h>
#include <sys/prctl.h>
#include <sys/socket.h>
#include <sys/syscall.h>
#include <unistd.h>

#include "base/memory.h"

/* The kernel ignores the upper half of an int, and so must we. */
#define INT_IS(index, value) SCMP_CMP(index, SCMP_CMP_MASKED_EQ, UINT32_MAX, (scmp_datum_t) (value))
#define LACKS(index, flags) SCMP_CMP(index, SCMP_CMP_MASKED_EQ, flags, 0)
#if defined(__s390__)
#define CLONE_FLAGS_INDEX 1
#else
#define CLONE_FLAGS_INDEX 0
#endif

/* The lists have the names of all architectures, 32 bits too. */
static const char computing[] =
    "brk mmap mmap2 munmap mremap mprotect madvise futex futex_time64 membarrier sched_yield sched_getaffinity "
    "read readv write writev close exit exit_group restart_syscall cacheflush set_tls riscv_flush_icache "
    "rt_sigaction rt_sigprocmask rt_sigreturn sigreturn sigaltstack getrandom uname sysinfo getrlimit ugetrlimit "
    "getpid gettid getuid getuid32 geteuid geteuid32 getgid getgid32 getegid getegid32 getresuid getresuid32 "
    "getresgid getresgid32 time gettimeofday clock_gettime clock_gettime64 clock_getres clock_getres_time64 "
    "nanosleep clock_nanosleep clock_nanosleep_time64";
static const char talking[] =
    "poll ppoll ppoll_time64 select _newselect pselect6 pselect6_time64 epoll_create epoll_create1 epoll_ctl "
    "epoll_wait epoll_pwait epoll_pwait2 timerfd_create timerfd_settime timerfd_settime64 eventfd2 pipe pipe2 "
    "recv recvfrom recvmsg getsockname getpeername getsockopt setsockopt shutdown";
static const char reading[] = "stat stat64 lstat lstat64 fstat fstat64 newfstatat fstatat64 statx statfs statfs64 "
                              "fstatfs fstatfs64 access faccessat faccessat2 readlink readlinkat getdents getdents64 "
                              "lseek _llseek pread64";

typedef struct Filter {
    scmp_filter_ctx context;
    int result; /* the first failure */
} Filter;

static void allow_if(Filter *f, const char *names, unsigned n_conditions, const struct scmp_arg_cmp *conditions) {
    _cleanup_free_ char *copy = xstrdup(names);

    for (char *rest = copy, *name; f->result == 0 && (name = strsep(&rest, " "));) {
        int number = seccomp_syscall_resolve_name(name);

        if (number != __NR_SCMP_ERROR)
            f->result = seccomp_rule_add_array(f->context, SCMP_ACT_ALLOW, number, n_conditions, conditions);
    }
}

static void allow(Filter *f, const char *names) {
    allow_if(f, names, 0, NULL);
}

static void allow_with(Filter *f, const char *names, struct scmp_arg_cmp condition) {
    allow_if(f, names, 1, &condition);
}

static void allow_talking(Filter *f) {
    /* No locks, leases or signals. */
    static const int commands[] = {F_GETFD, F_SETFD, F_GETFL, F_SETFL, F_DUPFD, F_DUPFD_CLOEXEC};
    static const int requests[] = {FIONREAD, FIONBIO, SIOCGIFINDEX, SIOCGIFNAME};

    allow(f, talking);
#ifdef SYS_socketcall
    /* Its arguments lie in memory, so a condition would test some other register. */
    allow(f, "send sendto sendmsg sendmmsg");
#else
    /* That flag connects. */
    allow_with(f, "send sendto sendmmsg", LACKS(3, MSG_FASTOPEN));
    allow_with(f, "sendmsg", LACKS(2, MSG_FASTOPEN));
#endif
    for (size_t i = 0; i < ELEMENTSOF(commands); i++)
        allow_with(f, "fcntl fcntl64", INT_IS(1, commands[i]));
    for (size_t i = 0; i < ELEMENTSOF(requests); i++)
        allow_with(f, "ioctl", INT_IS(1, requests[i]));
}

/* What the resolver, NSS modules and the bus need: threads but no processes, files to read, and local sockets. */
static void allow_clients(Filter *f) {
    allow(f, "set_robust_list rseq");
    allow_with(f, "clone", SCMP_CMP(CLONE_FLAGS_INDEX, SCMP_CMP_MASKED_EQ, CLONE_THREAD, CLONE_THREAD));
    allow_with(f, "prctl", INT_IS(0, PR_SET_NAME));

    allow(f, reading);
    allow_with(f, "open", LACKS(1, O_ACCMODE | O_CREAT | O_TRUNC));
    allow_with(f, "openat", LACKS(2, O_ACCMODE | O_CREAT | O_TRUNC));

    allow(f, "connect");
    allow_with(f, "socket socketpair", INT_IS(0, AF_UNIX));
}

static void allow_internet(Filter *f) {
    allow_with(f, "socket", INT_IS(0, AF_INET));
    allow_with(f, "socket", INT_IS(0, AF_INET6));
    /* getaddrinfo() asks for the device's own addresses. */
    allow_if(f, "socket", 2, (struct scmp_arg_cmp[]){INT_IS(0, AF_NETLINK), INT_IS(2, NETLINK_ROUTE)});
    allow(f, "bind");
    /* For the files in memory that hold the credentials. */
    allow(f, "ftruncate ftruncate64 pwrite64");
}

int filter_load(NetRole role, Error *error) {
    Filter f = {seccomp_init(SCMP_ACT_ERRNO(ENOSYS)), 0};

    if (!f.context)
        return error_set(error, ERROR_GENERIC, "libseccomp does not start");
    seccomp_attr_set(f.context, SCMP_FLTATR_API_SYSRAWRC, 1);
    allow(&f, computing);
    allow_with(&f, "tgkill", INT_IS(0, getpid()));
    if (role != NET_PARSE)
        allow_talking(&f);
    if (role == NET_SERVE)
        allow(&f, "accept accept4");
    if (role != NET_PARSE && role != NET_SERVE)
        allow_clients(&f);
    if (role == NET_FETCH || role == NET_REQUEST || role == NET_PROBE)
        allow_internet(&f);

    if (f.result == 0)
        f.result = seccomp_load(f.context);
    seccomp_release(f.context);
    return f.result < 0 ? error_errno(error, ERROR_GENERIC, f.result, "the kernel refuses the filter") : 0;
}
#else
int filter_load(_unused_ NetRole role, Error *error) {
    return error_set(error, ERROR_GENERIC, "this build lacks libseccomp");
}
#endif
