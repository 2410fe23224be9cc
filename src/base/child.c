#include "base/child.h"

#include <errno.h>
#include <fcntl.h>
#include <sys/socket.h>
#include <sys/wait.h>
#include <unistd.h>

#include "base/fileio.h"
#include "base/loop.h"
#include "base/supervisor.h"

#define LINE_SIZE 4096
/* What a pipe can still hold once its writers are gone. */
#define PIPE_CAPACITY_MAX (1 * MIB)

typedef struct LineReader {
    int fd;
    sd_event_source *source;
    void (*on_line)(void *userdata, char *line);
    void *userdata;
    char line[LINE_SIZE];
    size_t size;
} LineReader;

struct Child {
    ChildSpec spec;
    pid_t supervisor;
    int control_fd;
    sd_event_source *control_source;
    LineReader output, status;
};

static void reader_flush(LineReader *r) {
    r->line[r->size] = 0;
    r->size = 0;
    if (r->on_line)
        r->on_line(r->userdata, r->line);
}

static bool reader_read(LineReader *r) {
    char chunk[LINE_SIZE];
    ssize_t n = read(r->fd, chunk, sizeof(chunk));

    if (n == 0)
        r->source = sd_event_source_disable_unref(r->source);
    for (ssize_t i = 0; i < n; i++)
        if (chunk[i] == '\n')
            reader_flush(r);
        else if (r->size < LINE_SIZE - 1)
            r->line[r->size++] = chunk[i];
    return n > 0;
}

static int reader_on_data(_unused_ sd_event_source *source, _unused_ int fd, _unused_ uint32_t events, void *userdata) {
    reader_read(userdata);
    return 0;
}

static void reader_start(LineReader *r, sd_event *event) {
    fcntl(r->fd, F_SETFL, O_NONBLOCK);
    loop_check(sd_event_add_io(event, &r->source, r->fd, EPOLLIN, reader_on_data, r));
}

static void reader_drain(LineReader *r) {
    for (size_t i = 0; i < PIPE_CAPACITY_MAX / LINE_SIZE && reader_read(r); i++)
        continue;
    if (r->size > 0)
        reader_flush(r);
    r->source = sd_event_source_disable_unref(r->source);
}

static void reap(Child *c) {
    c->control_source = sd_event_source_disable_unref(c->control_source);
    closep(&c->control_fd);
    if (c->supervisor > 0)
        TEMP_FAILURE_RETRY(waitpid(c->supervisor, NULL, 0));
    c->supervisor = 0;
}

static int child_on_result(_unused_ sd_event_source *source, int fd, _unused_ uint32_t events, void *userdata) {
    Child *c = userdata;
    ChildResult result;

    if (read(fd, &result, sizeof(result)) != sizeof(result))
        result = (ChildResult){.status = SIGKILL};
    reap(c);
    reader_drain(&c->output);
    reader_drain(&c->status);
    c->spec.on_exit(c->spec.userdata, &result);
    return 0;
}

void child_environment_set(char ***environment, const char *name, const char *value) {
    _cleanup_free_ char *entry = xasprintf("%s=%s", name, value);

    strv_add(environment, entry);
}

char **child_environment_new(void) {
    static const char *const kept_names[] = {"no_proxy", "NO_PROXY", "LANG", "TZ", "TMPDIR"};
    char **environment = NULL;

    child_environment_set(&environment, "PATH", CHILD_PATH);
    for (size_t i = 0; i < ELEMENTSOF(kept_names); i++)
        if (getenv(kept_names[i]))
            child_environment_set(&environment, kept_names[i], getenv(kept_names[i]));
    return environment;
}

int child_start(sd_event *event, const ChildSpec *spec, Child **ret, Error *error) {
    int control[2] = {-1, -1}, output[2] = {-1, -1}, status[2] = {-1, -1};
    pid_t pid = -1;

    if (socketpair(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0, control) == 0 && pipe2(output, O_CLOEXEC) == 0 &&
        pipe2(status, O_CLOEXEC) == 0)
        pid = fork();
    if (pid == 0)
        supervisor_run(spec, control[1], output[1], status[1]);
    closep(&control[1]);
    closep(&output[1]);
    closep(&status[1]);

    Child *c = NEW(Child, 1);
    *c = (Child){
        .spec = *spec,
        .supervisor = pid,
        .control_fd = control[0],
        .output = {.fd = output[0], .on_line = spec->on_output, .userdata = spec->userdata},
        .status = {.fd = status[0], .on_line = spec->on_status, .userdata = spec->userdata},
    };
    if (pid < 0) {
        error_errno(error, ERROR_GENERIC, errno, "cannot start %s", spec->argv[0]);
        child_free(c);
        return -1;
    }
    reader_start(&c->output, event);
    reader_start(&c->status, event);
    loop_check(sd_event_add_io(event, &c->control_source, c->control_fd, EPOLLIN, child_on_result, c));
    *ret = c;
    return 0;
}

void child_suspend(Child *c, bool suspended) {
    char command = suspended ? SUPERVISOR_STOP : SUPERVISOR_CONTINUE;

    send(c->control_fd, &command, 1, MSG_NOSIGNAL | MSG_DONTWAIT);
}

void child_kill(Child *c) {
    shutdown(c->control_fd, SHUT_WR);
}

void child_free(Child *c) {
    if (!c)
        return;
    reap(c);
    sd_event_source_disable_unref(c->output.source);
    sd_event_source_disable_unref(c->status.source);
    closep(&c->output.fd);
    closep(&c->status.fd);
    free(c);
}

int child_result_check(const ChildResult *result, const char *name, ErrorCode code, Error *error) {
    if (result->prepare_result != 0)
        return error_errno(error, code, result->prepare_errno, "cannot prepare to run %s", name);
    if (result->exec_errno != 0)
        return error_errno(error, code, result->exec_errno, "cannot run %s", name);
    if (WIFSIGNALED(result->status))
        return error_set(error, code, "%s was killed by signal %d", name, WTERMSIG(result->status));
    if (WEXITSTATUS(result->status) != 0)
        return error_set(error, code, "%s exited with status %d", name, WEXITSTATUS(result->status));
    return 0;
}
