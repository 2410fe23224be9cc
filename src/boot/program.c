#include "boot/program.h"

#include <errno.h>
#include <fcntl.h>
#include <poll.h>
#include <signal.h>
#include <spawn.h>
#include <sys/wait.h>
#include <unistd.h>

#include "base/child.h"
#include "base/fileio.h"
#include "base/loop.h"
#include "base/secrets.h"
#include "base/text.h"

#define OUTPUT_MAX ((size_t) (64 * KIB))
#define SHOWN_MAX 400
#define POLL_MSEC 2

/* Standard output or standard error. What exceeds OUTPUT_MAX is dropped. */
typedef struct Capture {
    int pipe[2];
    Buffer text;
} Capture;

static void capture_done(Capture *c) {
    closep(&c->pipe[0]);
    closep(&c->pipe[1]);
    buffer_done(&c->text);
}

static bool capture_read(Capture *c) {
    char chunk[4096];
    ssize_t n = read(c->pipe[0], chunk, sizeof(chunk));
    size_t kept = n > 0 ? MIN((size_t) n, OUTPUT_MAX - c->text.size) : 0;

    buffer_append(&c->text, chunk, kept);
    return kept > 0;
}

static int capture_open(Capture *c) {
    return pipe2(c->pipe, O_CLOEXEC) < 0 ? -1 : fcntl(c->pipe[0], F_SETFL, O_NONBLOCK);
}

/* Returns an errno. The program gets its own process group, and none of the daemon's blocked or ignored signals. */
static int spawn(char *const *argv, int out_fd, int err_fd, pid_t *ret) {
    posix_spawn_file_actions_t actions;
    posix_spawnattr_t attributes;
    sigset_t none, all;

    sigemptyset(&none);
    sigfillset(&all);
    posix_spawnattr_init(&attributes);
    posix_spawnattr_setflags(&attributes, POSIX_SPAWN_SETPGROUP | POSIX_SPAWN_SETSIGMASK | POSIX_SPAWN_SETSIGDEF);
    posix_spawnattr_setsigmask(&attributes, &none);
    posix_spawnattr_setsigdefault(&attributes, &all);
    posix_spawn_file_actions_init(&actions);
    posix_spawn_file_actions_adddup2(&actions, out_fd, STDOUT_FILENO);
    posix_spawn_file_actions_adddup2(&actions, err_fd, STDERR_FILENO);
    posix_spawn_file_actions_addopen(&actions, STDIN_FILENO, "/dev/null", O_RDONLY, 0);

    int r = posix_spawn(ret, argv[0], &actions, &attributes, argv, environ);
    posix_spawn_file_actions_destroy(&actions);
    posix_spawnattr_destroy(&attributes);
    return r;
}

/* Waits for the program, not for its pipes, which something that it started may keep open. False on a time-out. */
static bool await(pid_t pid, uint64_t timeout, Capture *out, Capture *err, int *ret_status) {
    for (uint64_t start = now_usec(); now_usec() - start < timeout;) {
        bool ended = waitpid(pid, ret_status, WNOHANG) == pid;

        poll((struct pollfd[]){{out->pipe[0], POLLIN, 0}, {err->pipe[0], POLLIN, 0}}, 2, ended ? 0 : POLL_MSEC);
        while (capture_read(out) || capture_read(err))
            continue;
        if (ended)
            return true;
    }
    kill(-pid, SIGKILL);
    TEMP_FAILURE_RETRY(waitpid(pid, NULL, 0));
    return false;
}

int program_run(const Config *config, char *const *argv, ProgramOutput *ret, Error *error) {
    _cleanup_(capture_done) Capture out = {.pipe = {-1, -1}}, err = {.pipe = {-1, -1}};
    _cleanup_free_ char *command = xasprintf("'%s %s'", argv[0], argv[1]);
    ChildResult result = {0};
    pid_t pid;

    if (capture_open(&out) < 0 || capture_open(&err) < 0)
        return error_errno(error, ERROR_GENERIC, errno, "cannot run %s", command);
    result.exec_errno = spawn(argv, out.pipe[1], err.pipe[1], &pid);
    if (result.exec_errno == 0 && !await(pid, config->boot.timeout, &out, &err, &result.status))
        return error_advise(error, ERROR_GENERIC, "mend it, or raise Timeout= in [Boot]", "%s timed out", command);
    if (child_result_check(&result, command, ERROR_GENERIC, error) < 0) {
        _cleanup_free_ char *complaint = program_show(config, buffer_string(&err.text));
        return *complaint ? error_set(error, ERROR_GENERIC, "%s: %s", error->message, complaint) : -1;
    }
    *ret = (ProgramOutput){buffer_take(&out.text), buffer_take(&err.text)};
    return 0;
}

void program_output_done(ProgramOutput *o) {
    free(o->out);
    free(o->err);
}

char *program_show(const Config *config, const char *output) {
    _cleanup_(strv_freep) char **secrets = NULL;

    secrets_add_known(&secrets, config);
    _cleanup_free_ char *hidden = secrets_hide(secrets, output);
    const char *text = text_strip(hidden);
    return xstrndup(text, MIN(strlen(text), SHOWN_MAX));
}
