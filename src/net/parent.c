#include "net/parent.h"

#include <errno.h>
#include <poll.h>
#include <pthread.h>
#include <sys/uio.h>
#include <unistd.h>

#include "base/fileio.h"

static struct {
    Buffer setup, answer, waiting;
    Timer dispatch;
    void (*on_message)(void *userdata, Message *m);
    void *userdata;
} parent;

static void read_exactly(Buffer *b, size_t size) {
    for (uint8_t *data = buffer_extend(b, size), *end = data + size; data < end;) {
        ssize_t n = TEMP_FAILURE_RETRY(read(STDIN_FILENO, data, (size_t) (end - data)));
        if (n <= 0)
            _exit(EXIT_SUCCESS);
        data += n;
    }
}

/* Appends one message. */
static Message receive(Buffer *b) {
    size_t start = b->size;
    Message m = {0};

    read_exactly(b, MESSAGE_HEADER_SIZE);
    read_exactly(b, (size_t) read_le(b->data + start + 4, 4));
    message_find(b->data + start, b->size - start, SIZE_MAX, &m);
    return m;
}

Message parent_setup(void) {
    return receive(&parent.setup);
}

void parent_send_with(MessageType type, const Buffer *body, const void *rest, size_t rest_size) {
    static pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER;
    uint8_t header[MESSAGE_HEADER_SIZE];
    struct iovec parts[] = {
        {header, sizeof(header)}, {body ? body->data : NULL, body ? body->size : 0}, {(void *) rest, rest_size}};

    message_header(header, type, parts[1].iov_len + rest_size);
    pthread_mutex_lock(&mutex);
    /* In one call, which wakes the parent once. It is short only if we were stopped meanwhile. */
    ssize_t n = writev(STDOUT_FILENO, parts, ELEMENTSOF(parts));
    size_t written = n > 0 ? (size_t) n : 0;
    for (const struct iovec *p = parts; p < parts + ELEMENTSOF(parts); written -= MIN(written, p->iov_len), p++)
        if (written < p->iov_len &&
            write_full(STDOUT_FILENO, (uint8_t *) p->iov_base + written, p->iov_len - written) < 0)
            _exit(EXIT_SUCCESS);
    pthread_mutex_unlock(&mutex);
}

void parent_send(MessageType type, const Buffer *body) {
    parent_send_with(type, body, NULL, 0);
}

Message parent_ask(MessageType type, const Buffer *body) {
    parent_send(type, body);
    for (;;) {
        buffer_done(&parent.answer);

        Message m = receive(&parent.answer);
        if (m.type == MESSAGE_ANSWER)
            return m;
        buffer_append(&parent.waiting, parent.answer.data, parent.answer.size);
        timer_arm(&parent.dispatch, 0);
    }
}

static void dispatch(_unused_ void *userdata) {
    _cleanup_(buffer_done) Buffer b = parent.waiting;
    Message m;

    parent.waiting = (Buffer){0};
    for (size_t used = 0; used < b.size && message_find(b.data + used, b.size - used, SIZE_MAX, &m) > 0;) {
        used += MESSAGE_HEADER_SIZE + m.size;
        if (m.type == MESSAGE_PING)
            parent_send(MESSAGE_PONG, NULL);
        else if (parent.on_message)
            parent.on_message(parent.userdata, &m);
    }
}

static int parent_on_input(_unused_ sd_event_source *source, int fd, _unused_ uint32_t events, void *userdata) {
    /* A question may have taken the input since the loop saw it. */
    if (poll(&(struct pollfd){fd, POLLIN, 0}, 1, 0) > 0)
        receive(&parent.waiting);
    dispatch(userdata);
    return 0;
}

void parent_serve(sd_event *event, void (*on_message)(void *userdata, Message *m), void *userdata) {
    parent.on_message = on_message;
    parent.userdata = userdata;
    timer_init(&parent.dispatch, event, dispatch, NULL);
    loop_check(sd_event_add_io(event, NULL, STDIN_FILENO, EPOLLIN, parent_on_input, NULL));
    for (;;)
        loop_check(sd_event_run(event, UINT64_MAX));
}
