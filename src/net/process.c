#include "net/process.h"

#include <errno.h>
#include <fcntl.h>
#include <libgen.h>
#include <signal.h>
#include <spawn.h>
#include <sys/socket.h>
#include <sys/wait.h>
#include <unistd.h>

#include "base/child.h"
#include "base/fileio.h"
#include "build-config.h"
#include "net/user.h"

#define PIPE_SIZE (256 * 1024)

/* The one beside this program goes first, so that a build tree uses its own. */
static char *find_program(void) {
    char self[PATH_MAX] = "";

    if (readlink("/proc/self/exe", self, sizeof(self) - 1) > 0) {
        _cleanup_free_ char *beside = xasprintf("%s/" NET_PROGRAM, dirname(self));
        if (access(beside, F_OK) == 0)
            return TAKE_PTR(beside);
    }
    return xstrdup(LIBEXECDIR "/" NET_PROGRAM);
}

/* By name, since the rest may hold a secret such as a token's PIN. A proxy's password comes with the setup. */
static char **make_environment(void) {
    static const char *const names[] = {"UPDATE_ENGINE_LOG_LEVEL",
                                        "DBUS_SYSTEM_BUS_ADDRESS",
                                        "LD_LIBRARY_PATH",
                                        "LOCALDOMAIN",
                                        "RES_OPTIONS",
                                        "SSL_CERT_FILE",
                                        "SSL_CERT_DIR",
                                        "OPENSSL_CONF",
                                        "GNUTLS_SYSTEM_PRIORITY_FILE"};
    char **environment = child_environment_new();

    for (size_t i = 0; i < ELEMENTSOF(names); i++)
        if (getenv(names[i]))
            child_environment_set(&environment, names[i], getenv(names[i]));
    return environment;
}

/* Returns an errno. fds become the child's first descriptors. */
static int start(char *const *argv, const int *fds, int n_fds, pid_t *ret) {
    _cleanup_(strv_freep) char **environment = make_environment();
    posix_spawn_file_actions_t actions;
    posix_spawnattr_t attributes;
    sigset_t none;
    int spare = n_fds, r = 0;

    sigemptyset(&none);
    posix_spawnattr_init(&attributes);
    posix_spawnattr_setsigmask(&attributes, &none);
    /* Away from our terminal, and from the signals that it sends. */
    posix_spawnattr_setflags(&attributes, POSIX_SPAWN_SETSIGMASK | POSIX_SPAWN_SETSID);

    /* By way of higher numbers, since one may have the number that another is to get. */
    posix_spawn_file_actions_init(&actions);
    for (int i = 0; i < n_fds; i++)
        spare = MAX(spare, fds[i] + 1);
    for (int i = 0; i < n_fds && r == 0; i++)
        r = posix_spawn_file_actions_adddup2(&actions, fds[i], spare + i);
    for (int i = 0; i < n_fds && r == 0; i++)
        r = posix_spawn_file_actions_adddup2(&actions, spare + i, i);
    if (r == 0)
        r = posix_spawn_file_actions_addclosefrom_np(&actions, n_fds);
    if (r == 0)
        r = posix_spawn(ret, argv[0], &actions, &attributes, argv, environment);
    posix_spawn_file_actions_destroy(&actions);
    posix_spawnattr_destroy(&attributes);
    return r;
}

static void close_pair(int (*fds)[2]) {
    closep(&(*fds)[0]);
    closep(&(*fds)[1]);
}

int net_process_start(const Config *config, NetRole role, int pass_fd, NetProcess *ret, Error *error) {
    _cleanup_(close_pair) int orders[2] = {-1, -1}, messages[2] = {-1, -1}, log[2] = {-1, -1};
    NetUser user;
    pid_t pid = 0;

    if (net_user_find(config, &user, error) < 0)
        return -1;

    _cleanup_free_ char *program = find_program(), *uid = xasprintf("%u", user.uid), *gid = xasprintf("%u", user.gid);
    char *const argv[] = {program, NET_VERSION, (char *) net_role_name(role), uid, gid, NULL};
    /* The child writes only to pipes, which cannot carry a descriptor. We write to a socket, which spares us SIGPIPE.
     */
    int r = socketpair(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0, orders) < 0 || shutdown(orders[0], SHUT_RD) < 0 ||
                    pipe2(messages, O_CLOEXEC) < 0 || pipe2(log, O_CLOEXEC) < 0
                ? errno
                : start(argv, (int[]){orders[1], messages[1], log[1], pass_fd}, NET_PASSED_FD + (pass_fd >= 0), &pid);
    if (r != 0) {
        error_errno(error, ERROR_TRANSFER, r, "cannot start %s", program);
        error->errnum = 0;
        error->advice = "install it, or set User=root in [Network]";
        return -1;
    }

    *ret = (NetProcess){pid, TAKE_FD(orders[0]), TAKE_FD(messages[0]), TAKE_FD(log[0])};
    fcntl(ret->orders_fd, F_SETFL, O_NONBLOCK);
    fcntl(ret->messages_fd, F_SETFL, O_NONBLOCK);
    fcntl(ret->log_fd, F_SETFL, O_NONBLOCK);
    fcntl(ret->messages_fd, F_SETPIPE_SZ, PIPE_SIZE);
    return 0;
}

int net_process_reap(NetProcess *p) {
    int status = SIGKILL;

    /* Without CAP_KILL, waiting would leave it to the child how long we hang. */
    if (p->pid > 0) {
        int flags = kill(p->pid, SIGKILL) == 0 ? 0 : WNOHANG;
        TEMP_FAILURE_RETRY(waitpid(p->pid, &status, flags));
    }
    p->pid = 0;
    return status;
}
