/* Everything here runs after fork() in a threaded process: no malloc, no stdio, no locks. */
#include "base/supervisor.h"

#include <dirent.h>
#include <errno.h>
#include <fcntl.h>
#include <poll.h>
#include <signal.h>
#include <sys/prctl.h>
#include <sys/signalfd.h>
#include <sys/stat.h>
#include <sys/wait.h>
#include <unistd.h>

enum {
    PASSED_FD = CHILD_STATUS_FD + 1,
    CONTROL_FD,
    FIRST_FREE_FD,
};

static pid_t parse_pid(const char *s) {
    pid_t pid = 0;

    while (*s >= '0' && *s <= '9')
        pid = pid * 10 + (*s++ - '0');
    return pid;
}

static pid_t parent_of(int proc_fd, pid_t pid) {
    char path[32] = {0}, text[256] = {0}, *start = path + 16;

    memcpy(start, "/stat", sizeof("/stat"));
    for (; pid > 0; pid /= 10)
        *--start = (char) ('0' + pid % 10);

    int fd = openat(proc_fd, start, O_RDONLY | O_CLOEXEC);
    if (fd < 0)
        return 0;
    ssize_t n = read(fd, text, sizeof(text) - 1);
    close(fd);

    /* "pid (name) state ppid", where the name may hold anything. */
    const char *name_end = n > 0 ? strrchr(text, ')') : NULL;
    return name_end && strlen(name_end) > 4 ? parse_pid(name_end + 4) : 0;
}

/* The process group is not enough: a descendant may have left it. */
static void signal_descendants(pid_t group, int signal_number) {
    _Alignas(struct dirent64) char entries[4096];
    int proc_fd = open("/proc", O_RDONLY | O_DIRECTORY | O_CLOEXEC);
    pid_t self = getpid();
    ssize_t size;

    if (group > 0)
        kill(-group, signal_number);
    while ((size = getdents64(proc_fd, entries, sizeof(entries))) > 0)
        for (ssize_t at = 0; at < size;) {
            const struct dirent64 *entry = (const void *) (entries + at);
            pid_t pid = parse_pid(entry->d_name), ancestor = pid;

            while (ancestor > 1 && ancestor != self)
                ancestor = parent_of(proc_fd, ancestor);
            if (ancestor == self && pid != self)
                kill(pid, signal_number);
            at += entry->d_reclen;
        }
    close(proc_fd);
}

/* Moves the descriptors to their numbers, and closes the rest, which are the parent's devices and locks. */
static void arrange_descriptors(const ChildSpec *spec, int control_fd, int output_fd, int status_fd) {
    int null_fd = open("/dev/null", O_RDONLY);
    int fds[FIRST_FREE_FD] = {null_fd,   output_fd, output_fd, status_fd, spec->pass_fd > 0 ? spec->pass_fd : null_fd,
                              control_fd};

    for (int i = 0; i < FIRST_FREE_FD; i++)
        fds[i] = fcntl(fds[i], F_DUPFD, FIRST_FREE_FD);
    for (int i = 0; i < FIRST_FREE_FD; i++)
        dup3(fds[i], i, i == CONTROL_FD || (i == PASSED_FD && spec->pass_fd <= 0) ? O_CLOEXEC : 0);
    closefrom(FIRST_FREE_FD);
}

static pid_t start_program(const ChildSpec *spec, int *ret_errno) {
    int report[2];
    pid_t pid = pipe2(report, O_CLOEXEC) < 0 ? -1 : _Fork();

    if (pid < 0) {
        *ret_errno = errno;
        return -1;
    }
    if (pid == 0) {
        sigset_t none;

        setpgid(0, 0);
        prctl(PR_SET_PDEATHSIG, SIGKILL);
        umask(022);
        signal(SIGPIPE, SIG_DFL);
        sigemptyset(&none);
        sigprocmask(SIG_SETMASK, &none, NULL);
        execve(spec->argv[0], spec->argv, spec->environment ? spec->environment : environ);
        int errnum = errno;
        _exit(write(report[1], &errnum, sizeof(errnum)) < 0 ? 126 : 127);
    }
    close(report[1]);
    if (read(report[0], ret_errno, sizeof(int)) != sizeof(int))
        *ret_errno = 0;
    close(report[0]);
    return pid;
}

static int watch_program(pid_t pid) {
    sigset_t mask;
    int status, program_status = SIGKILL;

    sigemptyset(&mask);
    sigaddset(&mask, SIGCHLD);
    struct pollfd fds[] = {{CONTROL_FD, POLLIN, 0}, {signalfd(-1, &mask, SFD_NONBLOCK), POLLIN, 0}};

    while (pid > 0 && fds[1].fd >= 0 && poll(fds, 2, -1) >= 0) {
        struct signalfd_siginfo info;
        char command;

        if (fds[0].revents) {
            if (read(CONTROL_FD, &command, 1) != 1)
                break;
            signal_descendants(pid, command == SUPERVISOR_STOP ? SIGSTOP : SIGCONT);
        }
        if (read(fds[1].fd, &info, sizeof(info)) > 0)
            for (pid_t ended; (ended = waitpid(-1, &status, WNOHANG)) > 0;)
                if (ended == pid) {
                    program_status = status;
                    pid = 0;
                }
    }

    /* Again after each death, in case something forked while it was being killed. */
    for (pid_t ended; (ended = waitpid(-1, &status, WNOHANG)) >= 0;)
        if (ended == 0) {
            signal_descendants(pid, SIGKILL);
            pid = 0;
            waitpid(-1, &status, 0);
        }
    return program_status;
}

void supervisor_run(const ChildSpec *spec, int control_fd, int output_fd, int status_fd) {
    ChildResult result = {0};
    sigset_t all;

    sigfillset(&all);
    sigprocmask(SIG_SETMASK, &all, NULL);
    signal(SIGCHLD, SIG_DFL);
    setpgid(0, 0);
    prctl(PR_SET_CHILD_SUBREAPER, 1);
    arrange_descriptors(spec, control_fd, output_fd, status_fd);

    result.prepare_result = spec->prepare ? spec->prepare(spec->userdata) : 0;
    if (result.prepare_result != 0)
        result.prepare_errno = errno;
    else {
        pid_t pid = start_program(spec, &result.exec_errno);
        if (pid > 0)
            result.status = watch_program(pid);
    }
    if (spec->finish)
        spec->finish(spec->userdata);
    _exit(write(CONTROL_FD, &result, sizeof(result)) < 0);
}
