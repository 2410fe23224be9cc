/* HTTP and HTTPS: ranges, retries and stalls. */
#include <bsd/stdlib.h>
#include <inttypes.h>

#include "base/log.h"
#include "base/text.h"
#include "fetch/curl-loop.h"
#include "fetch/http-error.h"
#include "fetch/http-options.h"
#include "fetch/http-response.h"
#include "fetch/tls.h"
#include "fetch/transport.h"
#include "fetch/url.h"

/* What is received ahead of the reader before the transfer pauses. */
#define AHEAD_MAX (512 * KIB)
/* A gap up to this size is cheaper to receive than to open a new connection for. */
#define GAP_MAX (64 * KIB)
#define BACKOFF_MAX (60 * USEC_PER_SEC)
#define RETRY_AFTER_MAX 3600

/* One request and its response. */
typedef struct Transfer {
    CURL *easy;
    struct curl_slist *headers;
    char detail[CURL_ERROR_SIZE];
    uint64_t offset; /* of the next byte to arrive */
    uint64_t end;    /* of the range that was asked for */
    uint64_t delivered;
    bool answered, paused, secure;
    HttpResponse response;
    bool rejected; /* by us, for the reason in error */
    Error error;
} Transfer;

typedef struct HttpFetcher {
    Fetcher fetcher;
    char *url, *fingerprint;
    CurlLoop *loop;
    Transfer transfer;

    Pull pull;
    uint64_t position; /* of ahead's first unread byte */
    Buffer ahead;
    size_t ahead_read;

    Timer retry, stall, throttle;
    uint64_t failures, unnoticed;
    bool warned;
    bool answered_whole; /* outlives the transfer, which may end before we skip within its data */
} HttpFetcher;

static HttpFetcher *http_of(Fetcher *fetcher) {
    return CONTAINER_OF(fetcher, HttpFetcher, fetcher);
}

static size_t ahead_size(const HttpFetcher *f) {
    return f->ahead.size - f->ahead_read;
}

static void drop_ahead(HttpFetcher *f, size_t size) {
    f->position += size;
    f->ahead_read += size;
    if (ahead_size(f) == 0) {
        buffer_truncate(&f->ahead, 0);
        f->ahead_read = 0;
    }
}

static uint64_t stall_timeout(const HttpFetcher *f) {
    const FetchOptions *o = &f->fetcher.options;

    return o->peer_header ? o->config->sharing.peer_timeout : o->config->network.stall_timeout;
}

static void answer(HttpFetcher *f, size_t size, const Error *error) {
    if (!f->fetcher.options.peer_header || f->unnoticed >= PEER_PROGRESS_MIN || size == 0) {
        timer_stop(&f->stall);
        f->unnoticed = 0;
    }
    if (error)
        f->failures = 0;
    fetcher_pulled(&f->fetcher, size, error);
}

static void deliver(HttpFetcher *f) {
    size_t n = MIN(ahead_size(f), f->pull.size);

    if (n == 0 || !f->fetcher.pulling)
        return;
    memcpy(f->pull.data, f->ahead.data + f->ahead_read, n);
    drop_ahead(f, n);
    f->unnoticed += n;
    answer(f, n, NULL);
}

static void stop_transfer(HttpFetcher *f) {
    if (f->transfer.easy)
        curl_loop_remove(f->loop, f->transfer.easy);
    curl_slist_free_all(f->transfer.headers);
    f->transfer = (Transfer){0};
    timer_stop(&f->stall);
    timer_stop(&f->throttle);
    if (timer_is_armed(&f->retry))
        f->fetcher.options.control->retry_usec = 0;
    timer_stop(&f->retry);
}

static bool response_is_good(HttpFetcher *f, const char *body, size_t size) {
    Transfer *t = &f->transfer;
    const HttpResponse *r = &t->response;

    if (t->answered)
        return !t->rejected && !r->at_end;

    _cleanup_free_ char *name = http_describe(t->easy, f->url, &f->fetcher.options);
    const HttpExpectation expected = {name, t->offset, f->fetcher.size, f->fetcher.worked};
    t->answered = true;
    t->rejected = http_check_response(t->easy, &expected, body, size, &t->response, &t->error) < 0;
    if (!t->rejected && r->size != FETCH_SIZE_UNKNOWN)
        f->fetcher.size = r->size;
    if (t->rejected || r->at_end)
        return false;
    t->offset = r->start;
    f->fetcher.serves_ranges = !r->whole;
    f->answered_whole = r->whole;
    if (r->whole)
        t->end = UINT64_MAX;
    return true;
}

static void warn_of_skipping(HttpFetcher *f, uint64_t offset) {
    if (!f->answered_whole || f->warned)
        return;
    log_warning("%s ignores range requests, so what comes before byte %" PRIu64 " is received and dropped.",
                f->fetcher.name, offset);
    f->warned = true;
}

static void unpause(HttpFetcher *f) {
    f->transfer.paused = false;
    timer_stop(&f->throttle);
    curl_easy_pause(f->transfer.easy, CURLPAUSE_CONT);
}

static void http_on_throttle(void *userdata) {
    HttpFetcher *f = userdata;

    timer_arm(&f->stall, stall_timeout(f));
    unpause(f);
}

static size_t curl_on_data(char *data, _unused_ size_t one, size_t size, void *userdata) {
    HttpFetcher *f = userdata;
    Transfer *t = &f->transfer;

    if (!response_is_good(f, data, size))
        return CURL_WRITEFUNC_ERROR;

    size_t skip = (size_t) MIN(f->position + ahead_size(f) - t->offset, size);
    uint64_t delay = skip > 0 ? fetcher_delay(&f->fetcher) : 0;
    if (delay > 0) {
        timer_stop(&f->stall);
        timer_arm(&f->throttle, delay);
    }
    if (delay > 0 || f->ahead.size >= AHEAD_MAX) {
        t->paused = true;
        return CURL_WRITEFUNC_PAUSE;
    }

    t->offset += size;
    if (skip > 0) {
        warn_of_skipping(f, f->position);
        fetcher_spend(&f->fetcher, skip);
        f->fetcher.skipped += skip;
    }
    if (skip == size) {
        if (f->fetcher.pulling && !f->fetcher.options.peer_header)
            timer_arm(&f->stall, stall_timeout(f));
        return size;
    }
    t->delivered += size - skip;
    f->fetcher.worked = true;
    f->failures = 0;
    buffer_append(&f->ahead, data + skip, size - skip);
    deliver(f);
    return size;
}

/* Runs once connected, before each request of a chain of redirects. */
static int curl_on_connected(void *userdata, _unused_ char *remote, _unused_ char *local, _unused_ int remote_port,
                             _unused_ int local_port) {
    HttpFetcher *f = userdata;
    const FetchOptions *o = &f->fetcher.options;
    char *url = NULL;

    curl_easy_getinfo(f->transfer.easy, CURLINFO_EFFECTIVE_URL, &url);
    bool secure = url_is_https(url);
    if (f->transfer.secure && !secure)
        return CURL_PREREQFUNC_ABORT;
    f->transfer.secure = secure;
    timer_arm(&f->stall, stall_timeout(f));

    _cleanup_free_ char *fingerprint = secure ? tls_server_fingerprint(f->transfer.easy) : NULL;
    if (fingerprint && o->on_certificate && !streq(fingerprint, strempty(f->fingerprint))) {
        _cleanup_free_ char *origin = url_origin(url);
        set_string(&f->fingerprint, fingerprint);
        o->on_certificate(o->userdata, strempty(origin), fingerprint);
    }
    return CURL_PREREQFUNC_OK;
}

static void http_start(HttpFetcher *f) {
    Transfer *t = &f->transfer;
    _cleanup_free_ char *range = xasprintf("%" PRIu64 "-%" PRIu64, f->position, f->pull.run_end - 1);

    *t = (Transfer){.easy = curl_easy_init(), .offset = f->position, .end = f->pull.run_end};
    t->headers = http_apply_options(t->easy, f->url, &f->fetcher.options);
    curl_easy_setopt(t->easy, CURLOPT_RANGE, range);
    curl_easy_setopt(t->easy, CURLOPT_ERRORBUFFER, t->detail);
    curl_easy_setopt(t->easy, CURLOPT_WRITEFUNCTION, curl_on_data);
    curl_easy_setopt(t->easy, CURLOPT_WRITEDATA, f);
    curl_easy_setopt(t->easy, CURLOPT_PREREQFUNCTION, curl_on_connected);
    curl_easy_setopt(t->easy, CURLOPT_PREREQDATA, f);
    curl_loop_add(f->loop, t->easy);
}

static void http_on_retry(void *userdata) {
    HttpFetcher *f = userdata;

    f->fetcher.options.control->retry_usec = 0;
    http_start(f);
}

/* Doubles with each failure in a row, and is spread so that a fleet does not come back all at once. */
static uint64_t backoff(const HttpFetcher *f, curl_off_t retry_after) {
    uint64_t delay = f->fetcher.options.config->network.retry_delay;

    for (uint64_t i = 1; i < f->failures && delay < BACKOFF_MAX; i++)
        delay = MIN(2 * delay, BACKOFF_MAX);

    uint64_t least = retry_after > 0 ? (uint64_t) MIN(retry_after, RETRY_AFTER_MAX) * USEC_PER_SEC : 0;
    return MAX(least, delay / 2) + delay / 1000 * arc4random_uniform(500);
}

double http_longest_wait_usec(const Config *c, uint64_t rate) {
    /* One more than a chain of redirects has, for the transfer that stalled before it. */
    double one_try =
        (HTTP_REDIRECTS_MAX + 2) * ((double) c->network.connect_timeout + (double) c->network.stall_timeout);
    double pause = (double) c->network.retry_delay + (double) (BACKOFF_MAX + RETRY_AFTER_MAX * USEC_PER_SEC);
    double throttled = rate > 0 ? (double) (4 * AHEAD_MAX * USEC_PER_SEC) / (double) rate : 0;

    return one_try + (double) c->network.retries * (pause + one_try) + throttled;
}

/* Ends the transfer, then tries again or reports the error. */
static void fail_transfer(HttpFetcher *f, Error error, bool transient) {
    const FetchOptions *o = &f->fetcher.options;
    bool progressed = f->transfer.delivered >= (o->peer_header ? PEER_PROGRESS_MIN : 1);
    curl_off_t retry_after = 0;

    curl_easy_getinfo(f->transfer.easy, CURLINFO_RETRY_AFTER, &retry_after);
    stop_transfer(f);
    if (!f->fetcher.pulling)
        return;
    if (progressed) {
        log_debug("Reconnecting at byte %" PRIu64 ": %s.", f->position, error.message);
        http_start(f);
    } else if (transient && !o->peer_header && ++f->failures <= o->config->network.retries) {
        uint64_t delay = backoff(f, retry_after);
        log_warning("Retrying in %.1f s: %s.", (double) delay / (double) USEC_PER_SEC, error.message);
        o->control->retry_usec = now_usec() + delay;
        o->control->retry_cause = error;
        timer_arm(&f->retry, delay);
    } else
        answer(f, 0, &error);
}

static void http_on_finished(void *userdata, CURLcode result) {
    HttpFetcher *f = userdata;
    Transfer *t = &f->transfer;
    Error error;

    if (result == CURLE_OK)
        response_is_good(f, "", 0);
    /* Without a length, a whole response that ends may have been cut. It is the end only if it brought nothing new. */
    bool ended = result == CURLE_OK && t->response.whole && (t->delivered == 0 || t->offset == f->fetcher.size);
    if (t->response.at_end || (ended && !t->rejected)) {
        stop_transfer(f);
        if (f->fetcher.pulling)
            answer(f, 0, NULL);
    } else if (t->rejected)
        fail_transfer(f, t->error, t->response.transient);
    else if (result == CURLE_OK) {
        _cleanup_free_ char *name = http_describe(t->easy, f->url, &f->fetcher.options);
        error_set(&error, ERROR_TRANSFER, "%s sent less than was asked for", name);
        /* That is how a peer tells where its part of the payload ends. */
        if (f->fetcher.options.peer_header && !t->response.whole)
            error.http_status = FETCH_STATUS_PEER_LACKS;
        fail_transfer(f, error, true);
    } else {
        bool transient = http_explain_result(t->easy, result, t->detail, f->url, &f->fetcher.options, &error);
        fail_transfer(f, error, transient);
    }
}

static void http_on_stall(void *userdata) {
    HttpFetcher *f = userdata;
    Error error;

    if (!f->fetcher.pulling)
        return;
    if (f->fetcher.options.peer_header)
        f->transfer.delivered = 0;

    _cleanup_free_ char *name = http_describe(f->transfer.easy, f->url, &f->fetcher.options);
    error_set(&error, ERROR_TRANSFER, "%s stalled for %.1f s", name, (double) stall_timeout(f) / (double) USEC_PER_SEC);
    fail_transfer(f, error, true);
}

static void seek(HttpFetcher *f, uint64_t offset) {
    const Transfer *t = &f->transfer;
    uint64_t gap = offset - f->position;

    if (offset > f->position) {
        warn_of_skipping(f, offset);
        fetcher_spend(&f->fetcher, MIN(gap, ahead_size(f)));
    }
    if (offset >= f->position && gap <= ahead_size(f)) {
        drop_ahead(f, (size_t) gap);
        return;
    }
    if (offset < f->position || offset >= t->end || (gap > ahead_size(f) + GAP_MAX && !t->response.whole))
        stop_transfer(f);
    drop_ahead(f, ahead_size(f));
    f->position = offset;
}

static void http_pull(Fetcher *fetcher, Pull pull) {
    HttpFetcher *f = http_of(fetcher);
    Transfer *t = &f->transfer;

    seek(f, pull.offset);
    f->pull = pull;
    if (ahead_size(f) > 0)
        deliver(f);
    else if (pull.offset >= fetcher->size)
        answer(f, 0, NULL);
    else if (!t->easy)
        http_start(f);
    else if (!timer_is_armed(&f->stall))
        timer_arm(&f->stall, stall_timeout(f));

    if (t->paused && f->ahead.size == 0)
        unpause(f);
}

/* The connection is dropped, not held: the server would close it anyway, and the next pull asks for its range. */
static void http_interrupt(Fetcher *fetcher) {
    HttpFetcher *f = http_of(fetcher);

    stop_transfer(f);
    if (fetcher->pulling)
        answer(f, 0, &error_cancelled);
}

static void http_done(Fetcher *fetcher) {
    HttpFetcher *f = http_of(fetcher);

    stop_transfer(f);
    curl_loop_free(f->loop);
    buffer_done(&f->ahead);
    free(f->fingerprint);
    free(f->url);
}

Fetcher *http_fetcher_new(sd_event *event, const char *url) {
    static const Transport transport = {http_pull, http_interrupt, http_done};
    HttpFetcher *f = NEW(HttpFetcher, 1);

    f->fetcher.transport = &transport;
    f->url = xstrdup(url);
    f->loop = curl_loop_new(event, http_on_finished, f);
    timer_init(&f->retry, event, http_on_retry, f);
    timer_init(&f->throttle, event, http_on_throttle, f);
    timer_init(&f->stall, event, http_on_stall, f);
    return &f->fetcher;
}
