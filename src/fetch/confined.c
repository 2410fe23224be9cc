/* HTTP and HTTPS by way of a network child. What it sends is copied out of a pipe, so it cannot change it later, and is
 * believed no more than a server would be. */
#include "base/sha256.h"
#include "base/text.h"
#include "fetch/credentials.h"
#include "fetch/handover.h"
#include "fetch/transport.h"
#include "fetch/url.h"

#define ORIGIN_CHARACTERS "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789.-_:/[]"
#define ORIGIN_SIZE_MAX 300
/* Each may cost a write of the record. */
#define CERTIFICATES_MAX 16
#define RETRY_USEC_MAX (USEC_PER_SEC * 24 * 60 * 60)

typedef struct ConfinedFetcher {
    Fetcher fetcher;
    char *url;
    Credentials credentials;
    NetChild *child; /* started by a pull */
    Error end;       /* of a child that went between two pulls */

    Pull pull; /* what is left of it */
    uint64_t rate, unnoticed;
    unsigned n_certificates;
    uint64_t progress_usec, skipped; /* the latter since the last data */
} ConfinedFetcher;

static ConfinedFetcher *confined_of(Fetcher *fetcher) {
    return CONTAINER_OF(fetcher, ConfinedFetcher, fetcher);
}

static void stop_child(ConfinedFetcher *f) {
    FetchControl *control = f->fetcher.options.control;

    if (f->child && control->resident == &f->fetcher)
        control->resident = NULL;
    netchild_free(TAKE_PTR(f->child));
    credentials_done(&f->credentials);
}

static void expect_news(ConfinedFetcher *f) {
    const FetchOptions *o = &f->fetcher.options;
    /* A peer may take one time-out to accept the connection, and another to send. */
    uint64_t usec = o->peer_header ? 2 * MIN(o->config->sharing.peer_timeout, UINT64_MAX / 8)
                                   : MIN(o->config->network.stall_timeout, UINT64_MAX / 4);

    f->unnoticed = 0;
    netchild_expect(f->child, usec + NETCHILD_GRACE_USEC);
}

static void note_progress(ConfinedFetcher *f) {
    f->progress_usec = now_usec();
    f->skipped = f->credentials.n_questions = 0;
}

static void answer(ConfinedFetcher *f, size_t size, const Error *error) {
    if (f->child)
        netchild_expect(f->child, 0);
    f->fetcher.options.control->retry_usec = 0;
    fetcher_pulled(&f->fetcher, size, error);
}

/* What the child has learnt of the source. Like a server, it may not change its mind about the size. */
static void take_source(ConfinedFetcher *f, Message *m) {
    uint64_t size = take_number(m, UINT64_MAX);
    bool serves_ranges = take_number(m, 1);

    m->bad |= !f->fetcher.pulling || (f->fetcher.size != FETCH_SIZE_UNKNOWN && size != f->fetcher.size);
    if (m->bad)
        return;
    f->fetcher.size = size;
    f->fetcher.serves_ranges = serves_ranges;
}

static bool on_data(ConfinedFetcher *f, Message *m) {
    size_t size;

    take_source(f, m);

    const uint8_t *data = take_bytes(m, f->pull.size, &size);
    if (!message_end(m) || size == 0)
        return false;
    memcpy(f->pull.data, data, size);
    note_progress(f);
    f->pull.offset += size;
    f->pull.data += size;
    f->pull.size -= size;
    f->fetcher.worked = true;
    f->unnoticed += size;
    if (f->pull.size == 0) {
        answer(f, size, NULL);
        return true;
    }
    if (!f->fetcher.options.peer_header || f->unnoticed >= PEER_PROGRESS_MIN)
        expect_news(f);
    fetcher_advanced(&f->fetcher, size);
    return true;
}

static bool on_result(ConfinedFetcher *f, Message *m) {
    Error error;

    take_source(f, m);

    bool failed = take_error(m, NULL, &error);
    if (!message_end(m))
        return false;
    answer(f, 0, failed ? &error : NULL);
    return true;
}

/* A server that ignores ranges may take any time to reach the offset, but only once in each try. Twice is allowed. */
static bool on_skipped(ConfinedFetcher *f, Message *m) {
    uint64_t size = take_number(m, UINT64_MAX - f->skipped);

    if (!message_end(m) || size == 0)
        return false;
    f->skipped += size;
    if (f->pull.offset > 0 && (f->skipped - 1) / f->pull.offset / 2 <= f->credentials.retries)
        f->progress_usec = now_usec();
    return true;
}

/* An honest child has given up by then. */
static void check_progress(ConfinedFetcher *f) {
    uint64_t waited = now_usec() - f->progress_usec;
    Error error;

    if ((double) waited <= http_longest_wait_usec(f->fetcher.options.config, f->rate) + NETCHILD_GRACE_USEC)
        return;
    error_fill(&error, ERROR_TRANSFER, 0, "see the log, then retry to resume", "the network child sent no data for %s",
               format_duration(waited / USEC_PER_SEC).s);
    netchild_fail(f->child, &error);
}

static bool on_status(ConfinedFetcher *f, Message *m) {
    _cleanup_(buffer_done) Buffer body = {0};
    FetchControl *control = f->fetcher.options.control;
    uint64_t retry_in = take_number(m, UINT64_MAX);
    Error cause;
    bool waits = take_error(m, NULL, &cause);

    if (!message_end(m))
        return false;
    /* The child of a peer is as little to be waited for as the peer, which may have taken it over. */
    if (!f->fetcher.pulling || f->fetcher.options.peer_header)
        return true;
    expect_news(f);
    control->retry_usec = waits ? now_usec() + MIN(retry_in, RETRY_USEC_MAX) : 0;
    if (waits)
        control->retry_cause = cause;

    fetcher_delay(&f->fetcher);
    if (f->rate != f->fetcher.rate) {
        put_number(&body, f->rate = f->fetcher.rate);
        netchild_send(f->child, MESSAGE_RATE, &body);
        f->progress_usec = now_usec();
    }
    check_progress(f);
    return true;
}

static bool on_certificate(ConfinedFetcher *f, Message *m) {
    const FetchOptions *o = &f->fetcher.options;
    const char *origin = take_string(m, MESSAGE_SIZE_MAX), *fingerprint = take_string(m, 2 * sizeof(Digest));
    Digest digest;

    if (!message_end(m) || !url_is_https(origin) || !parse_hex(fingerprint, digest.bytes, sizeof(digest.bytes)))
        return false;
    /* The origin becomes a key in the record. */
    if (o->on_certificate && strlen(origin) <= ORIGIN_SIZE_MAX && !origin[strspn(origin, ORIGIN_CHARACTERS)] &&
        f->n_certificates < CERTIFICATES_MAX) {
        f->n_certificates++;
        o->on_certificate(o->userdata, origin, fingerprint);
    }
    return true;
}

static bool confined_on_message(void *userdata, Message *m) {
    ConfinedFetcher *f = userdata;

    switch (m->type) {
    case MESSAGE_DATA:
        return on_data(f, m);
    case MESSAGE_RESULT:
        return on_result(f, m);
    case MESSAGE_STATUS:
        return on_status(f, m);
    case MESSAGE_CERTIFICATE:
        return on_certificate(f, m);
    case MESSAGE_SKIPPED:
        return on_skipped(f, m);
    default:
        /* It connects only for a pull, but a server may ask for a signature at any time. */
        return (f->fetcher.pulling || m->type == MESSAGE_ASK_SIGNATURE) &&
               credentials_answer(&f->credentials, f->child, m);
    }
}

static void confined_on_end(void *userdata, const Error *error) {
    ConfinedFetcher *f = userdata;

    stop_child(f);
    if (f->fetcher.pulling)
        answer(f, 0, error);
    else
        f->end = *error;
}

static void start_child(ConfinedFetcher *f) {
    _cleanup_(buffer_done) Buffer setup = {0};
    const FetchOptions *o = &f->fetcher.options;
    const NetChildSpec spec = {o->config, NET_FETCH, 0, confined_on_message, confined_on_end, f};

    /* So that an update of many payloads has one child at a time. */
    if (o->control->resident && !o->control->resident->pulling)
        stop_child(confined_of(o->control->resident));
    o->control->resident = &f->fetcher;

    handover_put(&setup, o);
    put_string(&setup, f->url);
    put_number(&setup, f->fetcher.size);
    put_number(&setup, f->fetcher.worked);
    f->credentials = (Credentials){.config = o->config,
                                   .for_peer = o->peer_header,
                                   .needed = url_is_https(f->url),
                                   .retries = o->peer_header ? 0 : o->config->network.retries};
    f->child = netchild_new(f->fetcher.event, &spec, &setup);
}

static void confined_pull(Fetcher *fetcher, Pull pull) {
    _cleanup_(buffer_done) Buffer body = {0};
    ConfinedFetcher *f = confined_of(fetcher);

    if (f->end.code != ERROR_NONE) {
        answer(f, 0, &f->end);
        f->end.code = ERROR_NONE;
        return;
    }
    if (!f->child)
        start_child(f);
    f->pull = pull;
    note_progress(f);
    put_number(&body, pull.offset);
    put_number(&body, pull.size);
    put_number(&body, pull.run_end);
    put_number(&body, f->rate = fetcher->rate);
    netchild_send(f->child, MESSAGE_PULL, &body);
    expect_news(f);
}

/* Killing it needs no consent of the child. The next pull starts another. */
static void confined_interrupt(Fetcher *fetcher) {
    ConfinedFetcher *f = confined_of(fetcher);

    stop_child(f);
    if (fetcher->pulling)
        answer(f, 0, &error_cancelled);
}

static void confined_done(Fetcher *fetcher) {
    ConfinedFetcher *f = confined_of(fetcher);

    stop_child(f);
    free(f->url);
}

Fetcher *confined_fetcher_new(const char *url) {
    static const Transport transport = {confined_pull, confined_interrupt, confined_done};
    ConfinedFetcher *f = NEW(ConfinedFetcher, 1);

    f->fetcher.transport = &transport;
    f->url = xstrdup(url);
    return &f->fetcher;
}
