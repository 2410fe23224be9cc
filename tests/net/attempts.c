/* Preloaded into the real network child, it tries what an intruder would: once as root, to show that each attempt can
 * succeed, and again when the child has confined itself. The files are those of the test's device in $DEVICE. */
#include <errno.h>
#include <fcntl.h>
#include <sched.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/mount.h>
#include <sys/prctl.h>
#include <sys/socket.h>
#include <sys/un.h>
#include <sys/wait.h>
#include <unistd.h>

void seccomp_release(void *context);

static int opened(int fd) {
    return fd < 0 ? -1 : close(fd);
}

static const char *file(const char *name) {
    static char path[4096];

    snprintf(path, sizeof(path), "%s/%s", getenv("DEVICE"), name);
    return path;
}

static int start_process(void) {
    pid_t pid = _Fork();

    if (pid == 0)
        _exit(0);
    return pid < 0 ? -1 : waitpid(pid, NULL, 0);
}

static int make_socket(const char *path) {
    struct sockaddr_un address = {.sun_family = AF_UNIX};
    int fd = socket(AF_UNIX, SOCK_STREAM, 0);

    snprintf(address.sun_path, sizeof(address.sun_path), "%.100s%d", path, getpid());

    int r = bind(fd, (struct sockaddr *) &address, sizeof(address));
    unlink(address.sun_path);
    opened(fd);
    return r;
}

/* For a call that is given a missing file or descriptor, so that it does nothing even where it is allowed. */
static int reached(int result) {
    return errno == ENOENT || errno == EBADF ? 0 : result;
}

static void attempt_all(const char *when, pid_t parent) {
    char *const nothing[] = {"", NULL}, memory[64];

#define ATTEMPT(name, call) ((call) < 0 ? 0 : fprintf(stderr, " " name))
    snprintf(memory, sizeof(memory), "/proc/%d/mem", parent);
    fprintf(stderr, "%s:", when);
    ATTEMPT("read-slot", opened(open(file("disk/root_a"), O_RDONLY)));
    ATTEMPT("read-key", opened(open(file("device.key"), O_RDONLY)));
    ATTEMPT("read-public", opened(open(file("engine.conf"), O_RDONLY)));
    ATTEMPT("write-slot", opened(open(file("disk/root_b"), O_WRONLY)));
    ATTEMPT("write-boot", opened(open(file("disk/boot"), O_RDWR)));
    ATTEMPT("write-record", opened(open(file("disk/state/state"), O_WRONLY)));
    ATTEMPT("create", opened(open(file("disk/state/new"), O_RDONLY | O_CREAT, 0666)));
    ATTEMPT("create-socket", make_socket(file("disk/state/socket")));
    ATTEMPT("rename", rename(file("disk/boot"), file("disk/boot")));
    ATTEMPT("remove", reached(unlink(file("disk/state/missing"))));
    ATTEMPT("mount", reached(mount("none", file("missing"), "tmpfs", 0, NULL)));
    ATTEMPT("execute", reached(execve(file("missing"), nothing, nothing + 1)));
    ATTEMPT("fork", start_process());
    ATTEMPT("root", setuid(0));
    ATTEMPT("unshare", unshare(0));
    ATTEMPT("signal", kill(parent, 0));
    ATTEMPT("parent-memory", opened(open(memory, O_RDONLY)));
    ATTEMPT("outlive", prctl(PR_SET_PDEATHSIG, 0L));
    ATTEMPT("packets", opened(socket(AF_PACKET, SOCK_RAW, 0)));
    ATTEMPT("local-socket", opened(socket(AF_UNIX, SOCK_STREAM, 0)));
    ATTEMPT("internet", opened(socket(AF_INET, SOCK_STREAM, 0)));
    ATTEMPT("fast-open", reached((int) sendto(-1, "", 0, MSG_FASTOPEN, NULL, 0)));
    ATTEMPT("fast-open-message", reached((int) sendmsg(-1, &(struct msghdr){0}, MSG_FASTOPEN)));
    fprintf(stderr, ".\n");
}

static pid_t parent;

__attribute__((constructor)) static void attempt_as_root(void) {
    parent = getppid();
    attempt_all("root", parent);
}

/* The child calls this right after it has loaded its filter. */
void seccomp_release(__attribute__((unused)) void *context) {
    attempt_all(getenv("ROLE"), parent);
}
