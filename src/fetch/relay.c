#include "fetch/relay.h"

#include "fetch/handover.h"
#include "fetch/transport.h"
#include "net/parent.h"

#define PIECE_SIZE ((size_t) 128 * 1024)
#define HEARTBEAT_USEC USEC_PER_SEC

typedef struct Relay {
    Fetcher *fetcher;
    FetchControl control;
    Pull pull; /* what is left of it */
    size_t asked;
    Timer heartbeat;
    uint64_t told_retry_usec;
    Buffer body;
} Relay;

static Buffer *begin_with_source(Relay *r) {
    buffer_truncate(&r->body, 0);
    put_number(&r->body, fetcher_size(r->fetcher));
    put_number(&r->body, fetcher_rewards_skipping(r->fetcher));
    return &r->body;
}

static void relay_on_data(void *userdata, _unused_ uint64_t offset, const void *data, size_t size) {
    Relay *r = userdata;

    r->fetcher->skipped = 0;
    r->pull.offset += size;
    r->pull.size -= size;
    put_number(begin_with_source(r), size);
    parent_send_with(MESSAGE_DATA, &r->body, data, size);
}

static void read_on(Relay *r);

static void relay_on_read(void *userdata, size_t got, const Error *error) {
    Relay *r = userdata;

    if (got < r->asked) {
        r->pull.size = 0;
        put_error(begin_with_source(r), error);
        parent_send(MESSAGE_RESULT, &r->body);
    }
    r->asked = 0;
    read_on(r);
}

static void read_on(Relay *r) {
    if (r->asked > 0 || r->pull.size == 0)
        return;
    r->asked = MIN(r->pull.size, PIECE_SIZE);
    fetcher_read(r->fetcher, r->pull.offset, r->pull.data, r->asked, r->pull.run_end, relay_on_read, r);
    if (!timer_is_armed(&r->heartbeat))
        timer_arm(&r->heartbeat, HEARTBEAT_USEC);
}

static void send_status(void *userdata) {
    _cleanup_(buffer_done) Buffer body = {0};
    Relay *r = userdata;
    uint64_t until = r->told_retry_usec = r->control.retry_usec, now = now_usec();

    if (r->pull.size == 0)
        return;
    if (r->fetcher->skipped > 0) {
        put_number(&body, r->fetcher->skipped);
        parent_send(MESSAGE_SKIPPED, &body);
        buffer_truncate(&body, 0);
        r->fetcher->skipped = 0;
    }
    put_number(&body, until > now ? until - now : 0);
    put_error(&body, until > 0 ? &r->control.retry_cause : NULL);
    parent_send(MESSAGE_STATUS, &body);
    timer_arm(&r->heartbeat, HEARTBEAT_USEC);
}

static int relay_after_event(_unused_ sd_event_source *source, void *userdata) {
    Relay *r = userdata;

    if (r->control.retry_usec != r->told_retry_usec)
        send_status(r);
    return 0;
}

static void relay_on_certificate(_unused_ void *userdata, const char *origin, const char *fingerprint) {
    _cleanup_(buffer_done) Buffer body = {0};

    put_string(&body, origin);
    put_string(&body, fingerprint);
    parent_send(MESSAGE_CERTIFICATE, &body);
}

static void relay_on_message(void *userdata, Message *m) {
    Relay *r = userdata;

    if (m->type == MESSAGE_PULL) {
        r->pull.offset = take_number(m, UINT64_MAX);
        r->pull.size = (size_t) take_number(m, SIZE_MAX);
        r->pull.run_end = take_number(m, UINT64_MAX);
    }
    /* The parent keeps to the limit too, but does not see what is received and dropped. */
    r->control.max_bytes_per_second = take_number(m, UINT64_MAX);
    read_on(r);
}

void relay_run(sd_event *event, Message *setup) {
    Relay r = {.control.limit_is_set = true, .pull.data = xmalloc(PIECE_SIZE)};
    FetchOptions options = handover_take(setup);

    options.control = &r.control;
    options.on_certificate = relay_on_certificate;
    r.fetcher = fetcher_new(event, take_string(setup, PARENT_STRING_MAX), -1, &options);
    /* What an earlier child has seen of the source. */
    r.fetcher->size = take_number(setup, UINT64_MAX);
    r.fetcher->worked = take_number(setup, 1);
    fetcher_tap(r.fetcher, relay_on_data, &r);
    timer_init(&r.heartbeat, event, send_status, &r);
    loop_check(sd_event_add_post(event, NULL, relay_after_event, &r));
    parent_serve(event, relay_on_message, &r);
}
