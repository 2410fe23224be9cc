#include "net/netchild.h"

#include <errno.h>
#include <sys/socket.h>
#include <sys/wait.h>
#include <unistd.h>

#include "base/fileio.h"
#include "base/log.h"
#include "base/text.h"
#include "net/process.h"

#define ADVICE "see the log, then retry to resume"
#define READ_SIZE ((size_t) 4096)
/* An honest child reads one answer before it asks for the next. */
#define UNSENT_MAX (64 * KIB)
#define LOG_LINE_SIZE 1024
#define LOG_LINES_MAX 200
#define LOG_PERIOD_USEC (10 * USEC_PER_SEC)
#define LOG_DRAIN_MAX 64

struct NetChild {
    NetChildSpec spec;
    NetProcess process;
    sd_event_source *orders_source, *messages_source, *log_source;
    Buffer unsent, received;

    Timer timer; /* for its silence, and once it has failed, for on_end */
    uint64_t patience_usec;
    Error error;

    struct {
        char line[LOG_LINE_SIZE];
        size_t size;
        unsigned count;
        uint64_t since_usec;
    } log;
};

/* Marked as the child's, so that it cannot speak for us. */
static void log_line(NetChild *c) {
    c->log.line[c->log.size] = 0;
    c->log.size = 0;
    if (now_usec() - c->log.since_usec > LOG_PERIOD_USEC) {
        c->log.since_usec = now_usec();
        c->log.count = 0;
    }
    if (c->log.count == LOG_LINES_MAX)
        return;

    const char *warning = startswith(c->log.line, "Warning: ");
    log_fields(warning ? LOG_WARNING : LOG_INFO, NULL, "Network: %s", warning ? warning : c->log.line);
    if (++c->log.count == LOG_LINES_MAX)
        log_warning("The network child logs too much, and is not heard for a while.");
}

static bool read_log(NetChild *c) {
    char chunk[LOG_LINE_SIZE];
    ssize_t n = read(c->process.log_fd, chunk, sizeof(chunk));

    if (n == 0)
        c->log_source = sd_event_source_disable_unref(c->log_source);
    for (ssize_t i = 0; i < n; i++)
        if (chunk[i] == '\n')
            log_line(c);
        else if (c->log.size < LOG_LINE_SIZE - 1)
            c->log.line[c->log.size++] = chunk[i];
    return n > 0;
}

static int netchild_on_log(_unused_ sd_event_source *source, _unused_ int fd, _unused_ uint32_t events,
                           void *userdata) {
    read_log(userdata);
    return 0;
}

static void stop(NetChild *c) {
    net_process_reap(&c->process);
    for (int i = 0; i < LOG_DRAIN_MAX && c->log_source && read_log(c); i++)
        continue;
    c->orders_source = sd_event_source_disable_unref(c->orders_source);
    c->messages_source = sd_event_source_disable_unref(c->messages_source);
    c->log_source = sd_event_source_disable_unref(c->log_source);
    closep(&c->process.orders_fd);
    closep(&c->process.messages_fd);
    closep(&c->process.log_fd);
}

static bool has_failed(const NetChild *c) {
    return c->error.code != ERROR_NONE;
}

void netchild_fail(NetChild *c, const Error *error) {
    if (has_failed(c))
        return;
    c->error = *error;
    stop(c);
    timer_arm(&c->timer, 0);
}

static void fail_for(NetChild *c, const char *what) {
    Error error;

    error_fill(&error, ERROR_TRANSFER, 0, ADVICE, "the network child %s", what);
    netchild_fail(c, &error);
}

static void fail_for_exit(NetChild *c) {
    int status = net_process_reap(&c->process), code = WIFEXITED(status) ? WEXITSTATUS(status) : -1;
    Error error;

    if (code == NET_EXIT_VERSION)
        error_fill(&error, ERROR_TRANSFER, 0, "restart the service, then retry to resume",
                   NET_PROGRAM " is of another version than this program");
    else if (code == NET_EXIT_PRIVILEGED)
        error_fill(&error, ERROR_TRANSFER, 0,
                   "leave the service CAP_SETUID, CAP_SETGID and CAP_KILL, or set User=root in [Network]",
                   "the network child cannot give up its privileges");
    else
        error_fill(&error, ERROR_TRANSFER, 0, ADVICE, "the network child %s %d",
                   code < 0 ? "was killed by signal" : "exited with status", code < 0 ? WTERMSIG(status) : code);
    netchild_fail(c, &error);
}

static void netchild_on_timer(void *userdata) {
    NetChild *c = userdata;

    if (has_failed(c)) {
        Error error = c->error;
        c->spec.on_end(c->spec.userdata, &error);
        return;
    }

    _cleanup_free_ char *what = xasprintf("was silent for %s", format_duration(c->patience_usec / USEC_PER_SEC).s);
    fail_for(c, what);
}

static void consume(Buffer *b, size_t size) {
    if (size == 0)
        return;
    memmove(b->data, b->data + size, b->size - size);
    buffer_truncate(b, b->size - size);
}

/* The rest of the message that has begun, and little more: what lies beyond it has to be moved. */
static size_t next_read_size(const Buffer *b) {
    size_t whole = b->size < MESSAGE_HEADER_SIZE ? 0 : MESSAGE_HEADER_SIZE + (size_t) read_le(b->data + 4, 4);

    return whole - MIN(whole, b->size) + READ_SIZE;
}

/* One read at a time, so that a flood leaves the rest of the loop its turn. */
static int netchild_on_messages(_unused_ sd_event_source *source, int fd, _unused_ uint32_t events, void *userdata) {
    NetChild *c = userdata;
    Buffer *b = &c->received;
    size_t old = b->size, used = 0, wanted = next_read_size(b);
    ssize_t n = read(fd, buffer_extend(b, wanted), wanted);
    Message m;

    buffer_truncate(b, old + (size_t) MAX(n, 0));
    if (n == 0)
        fail_for_exit(c);
    for (int found; !has_failed(c) && (found = message_find(b->data + used, b->size - used, MESSAGE_SIZE_MAX, &m));) {
        if (found > 0)
            used += MESSAGE_HEADER_SIZE + m.size;
        /* Nothing follows a question before its answer. Many at once could hold the loop up with a slow token. */
        if (found < 0 || (m.type >= MESSAGE_ASK_CREDENTIALS && used < b->size) ||
            !c->spec.on_message(c->spec.userdata, &m))
            fail_for(c, "sent a message that is malformed or out of turn");
    }
    consume(b, used);
    return 0;
}

static void flush(NetChild *c) {
    ssize_t n = send(c->process.orders_fd, c->unsent.data, c->unsent.size, MSG_NOSIGNAL);

    /* A child that is gone shows at the end of its messages, with the cause. */
    consume(&c->unsent, n >= 0 ? (size_t) n : errno == EAGAIN ? 0 : c->unsent.size);
    loop_check(sd_event_source_set_enabled(c->orders_source, c->unsent.size > 0 ? SD_EVENT_ON : SD_EVENT_OFF));
}

static int netchild_on_room(_unused_ sd_event_source *source, _unused_ int fd, _unused_ uint32_t events,
                            void *userdata) {
    flush(userdata);
    return 0;
}

void netchild_send(NetChild *c, MessageType type, const Buffer *body) {
    size_t size = body ? body->size : 0;

    if (c->unsent.size > UNSENT_MAX)
        fail_for(c, "does not read what it is sent");
    if (has_failed(c))
        return;
    message_header(buffer_extend(&c->unsent, MESSAGE_HEADER_SIZE), type, size);
    if (size > 0)
        buffer_append(&c->unsent, body->data, size);
    flush(c);
}

void netchild_expect(NetChild *c, uint64_t usec) {
    if (has_failed(c))
        return;
    c->patience_usec = usec;
    if (usec > 0)
        timer_arm(&c->timer, usec);
    else
        timer_stop(&c->timer);
}

NetChild *netchild_new(sd_event *event, const NetChildSpec *spec, const Buffer *setup) {
    NetChild *c = NEW(NetChild, 1);
    NetProcess *p = &c->process;
    Error error;

    c->spec = *spec;
    *p = (NetProcess){0, -1, -1, -1};
    timer_init(&c->timer, event, netchild_on_timer, c);
    if (net_process_start(spec->config, spec->role, spec->pass_fd > 0 ? spec->pass_fd : -1, p, &error) < 0) {
        netchild_fail(c, &error);
        return c;
    }
    loop_check(sd_event_add_io(event, &c->orders_source, p->orders_fd, EPOLLOUT, netchild_on_room, c));
    loop_check(sd_event_add_io(event, &c->messages_source, p->messages_fd, EPOLLIN, netchild_on_messages, c));
    loop_check(sd_event_add_io(event, &c->log_source, p->log_fd, EPOLLIN, netchild_on_log, c));
    netchild_send(c, MESSAGE_SETUP, setup);
    return c;
}

void netchild_free(NetChild *c) {
    if (!c)
        return;
    stop(c);
    timer_stop(&c->timer);
    buffer_done(&c->unsent);
    buffer_done(&c->received);
    free(c);
}
