/* A program with the verbs of RAUC's custom back end. */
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
#include "boot/backend.h"

#define OUTPUT_MAX 4096u
#define SHOWN_MAX 400
#define POLL_MSEC 2

/* Standard output or standard error. What exceeds the buffer is dropped. */
typedef struct Capture {
    int pipe[2];
    char text[OUTPUT_MAX + 1];
    size_t size;
} Capture;

static void capture_done(Capture *c) {
    closep(&c->pipe[0]);
    closep(&c->pipe[1]);
}

static void capture_read(Capture *c) {
    char chunk[4096];
    ssize_t n = read(c->pipe[0], chunk, sizeof(chunk));
    size_t kept = n > 0 ? MIN((size_t) n, OUTPUT_MAX - c->size) : 0;

    memcpy(c->text + c->size, chunk, kept);
    c->size += kept;
}

/* What may go into a message. The caller frees it. */
static char *capture_show(Capture *c, const Config *config) {
    _cleanup_(strv_freep) char **secrets = NULL;

    secrets_add_known(&secrets, config);
    _cleanup_free_ char *text = secrets_hide(secrets, text_strip(c->text));
    return xstrndup(text, MIN(strlen(text), SHOWN_MAX));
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
        capture_read(out);
        capture_read(err);
        if (ended)
            return true;
    }
    kill(-pid, SIGKILL);
    TEMP_FAILURE_RETRY(waitpid(pid, NULL, 0));
    return false;
}

/* name and value may be NULL, and so may ret_answer. */
static int call(const BootContext *c, const char *verb, const char *name, const char *value, char **ret_answer,
                Error *error) {
    char *const argv[] = {(char *) c->path, (char *) verb, (char *) name, (char *) value, NULL};
    _cleanup_(capture_done) Capture out = {.pipe = {-1, -1}}, err = {.pipe = {-1, -1}};
    _cleanup_free_ char *command = xasprintf("'%s %s'", c->path, verb);
    ChildResult result = {0};
    pid_t pid;

    if (capture_open(&out) < 0 || capture_open(&err) < 0)
        return error_errno(error, ERROR_GENERIC, errno, "cannot run %s", command);
    result.exec_errno = spawn(argv, out.pipe[1], err.pipe[1], &pid);
    if (result.exec_errno == 0 && !await(pid, c->config->boot.timeout, &out, &err, &result.status))
        return error_advise(error, ERROR_GENERIC, "mend it, or raise Timeout= in [Boot]", "%s timed out", command);
    if (child_result_check(&result, command, ERROR_GENERIC, error) < 0) {
        _cleanup_free_ char *complaint = capture_show(&err, c->config);
        return *complaint ? error_set(error, ERROR_GENERIC, "%s: %s", error->message, complaint) : -1;
    }
    if (ret_answer)
        *ret_answer = capture_show(&out, c->config);
    return 0;
}

static int exec_started(const BootContext *c) {
    _cleanup_free_ char *answer = NULL;
    Error optional_verb;

    return call(c, "get-current", NULL, NULL, &answer, &optional_verb) < 0 ? SLOT_NONE : boot_slot_named(c, answer);
}

static int exec_read(const BootContext *c, BootTable *ret, Error *error) {
    _cleanup_free_ char *primary = NULL;

    if (call(c, "get-primary", NULL, NULL, &primary, error) < 0)
        return -1;
    ret->first = boot_slot_named(c, primary);
    if (ret->first == SLOT_NONE && *primary)
        return error_advise(error, ERROR_GENERIC, "give its names for the slots in Names= of [Boot]",
                            "'%s get-primary' answered '%s', not %s or %s", c->path, primary, c->names[0], c->names[1]);
    for (int slot = 0; slot < N_SLOTS; slot++) {
        _cleanup_free_ char *answer = NULL;

        if (call(c, "get-state", c->names[slot], NULL, &answer, error) < 0)
            return -1;
        if (!streq(answer, "good") && !streq(answer, "bad"))
            return error_advise(error, ERROR_GENERIC, BOOT_MANUAL, "'%s get-state %s' answered '%s', not good or bad",
                                c->path, c->names[slot], answer);
        ret->slots[slot] = (BootSlot){.enabled = streq(answer, "good"), .untried = true};
    }
    if (ret->first != SLOT_NONE)
        return 0;

    /* Some name no primary slot while that slot reads as bad. */
    if (ret->slots[0].enabled && ret->slots[1].enabled)
        return error_advise(error, ERROR_GENERIC, BOOT_MANUAL, "'%s get-primary' answered nothing", c->path);
    ret->first = c->booted != SLOT_NONE && !ret->slots[c->booted].enabled ? c->booted : ret->slots[0].enabled;
    return 0;
}

static int set_states(const BootContext *c, const BootChange *change, SlotMark mark, Error *error) {
    for (int slot = 0; slot < N_SLOTS; slot++)
        if (change->marks[slot] == mark &&
            call(c, "set-state", c->names[slot], mark == MARK_GOOD ? "good" : "bad", NULL, error) < 0)
            return -1;
    return 0;
}

static int set_primary(const BootContext *c, const BootChange *change, Error *error) {
    int slot = change->first;
    BootTable table = {0};

    /* Even if get-primary names this slot: it need not show a switch that is pending. */
    if (exec_read(c, &table, error) < 0 || call(c, "set-primary", c->names[slot], NULL, NULL, error) < 0)
        return -1;
    /* That has put the slot on trial, and only the running one can be told that it is good. */
    if (change->marks[slot] == MARK_KEEP && slot == c->booted && table.slots[slot].enabled)
        return call(c, "set-state", c->names[slot], "good", NULL, error);
    return 0;
}

static int exec_change(const BootContext *c, const BootChange *change, Error *error) {
    if ((change->first != SLOT_NONE && set_primary(c, change, error) < 0) ||
        set_states(c, change, MARK_GOOD, error) < 0)
        return -1;
    return set_states(c, change, MARK_BAD, error);
}

static void exec_check(const BootContext *c, char ***warnings) {
    _cleanup_free_ char *answer = NULL;
    Error expected;

    if (call(c, "get-state", "no_such_slot", NULL, &answer, &expected) == 0 && streq(answer, "good"))
        boot_warn(warnings,
                  "'%s get-state' calls even a slot good that does not exist; it must answer bad after 'set-state NAME "
                  "bad', or every update is refused.",
                  c->path);
}

const BootBackend boot_backend_exec = {
    .name = "exec",
    .default_names = {"A", "B"},
    .opaque = true,
    .started = exec_started,
    .read = exec_read,
    .change = exec_change,
    .check = exec_check,
};
