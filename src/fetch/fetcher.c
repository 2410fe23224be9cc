/* What all transports share: whole reads out of pieces, the rate limit, suspending and cancelling. */
#include "fetch/transport.h"

#include <assert.h>

#include "base/memory.h"
#include "fetch/url.h"
#include "net/user.h"

#define PULL_MAX (4 * MIB)
/* The rate limit makes up for this much lost time, so that late timers do not lower the rate. */
#define CATCH_UP_USEC (200 * USEC_PER_MSEC)
/* A new limit is noticed within this time. */
#define DELAY_MAX_USEC (250 * USEC_PER_MSEC)

void fetcher_spend(Fetcher *f, uint64_t size) {
    uint64_t now = now_usec();

    if (f->rate > 0)
        f->ready_usec =
            (f->ready_usec > 0 ? MAX(f->ready_usec, now - CATCH_UP_USEC) : now) + size * USEC_PER_SEC / f->rate;
}

uint64_t fetcher_delay(Fetcher *f) {
    FetchControl *c = f->options.control;
    uint64_t now = now_usec();

    if (!c->limit_is_set)
        c->max_bytes_per_second = f->options.max_bytes_per_second;
    if (f->rate != c->max_bytes_per_second) {
        f->rate = c->max_bytes_per_second;
        f->ready_usec = 0;
    }
    return f->ready_usec > now ? MIN(f->ready_usec - now, DELAY_MAX_USEC) : 0;
}

static void announce(Fetcher *f) {
    size_t from = f->read.announced, size = f->read.got - from;

    if (size == 0)
        return;
    f->read.announced = f->read.got;
    fetcher_spend(f, size);
    if (f->tap)
        f->tap(f->tap_userdata, f->read.pull.offset + from, f->read.pull.data + from, size);
}

static void finish(Fetcher *f) {
    FetchDone done = TAKE_PTR(f->read.done);
    Error error = f->cancelled ? error_cancelled : f->read.error;

    done(f->read.userdata, f->read.got, error.code != ERROR_NONE ? &error : NULL);
}

static void fetcher_on_step(void *userdata) {
    Fetcher *f = userdata;
    Pull pull = f->read.pull;

    if (!f->read.done)
        return;
    announce(f);
    if (f->pulling)
        return;
    if (f->cancelled || f->ended || f->read.error.code != ERROR_NONE || f->read.got == pull.size) {
        finish(f);
        return;
    }
    if (f->suspended)
        return;

    uint64_t delay = fetcher_delay(f);
    if (delay > 0) {
        timer_arm(&f->step, delay);
        return;
    }
    pull.offset += f->read.got;
    pull.data += f->read.got;
    pull.size = (size_t) MIN(pull.size - f->read.got, f->rate > 0 ? MIN(f->rate / 20 + 1, PULL_MAX) : PULL_MAX);
    f->pulling = true;
    f->transport->pull(f, pull);
}

void fetcher_pulled(Fetcher *f, size_t size, const Error *error) {
    f->pulling = false;
    f->read.got += size;
    f->ended = size == 0 && !error;
    if (error && error->code != ERROR_CANCELLED)
        f->read.error = *error;
    timer_arm(&f->step, 0);
}

void fetcher_advanced(Fetcher *f, size_t size) {
    f->read.got += size;
    timer_arm(&f->step, 0);
}

Fetcher *fetcher_new(sd_event *event, const char *url, int fd, const FetchOptions *options) {
    Fetcher *f = fd >= 0 || !url_is_http(url)     ? file_fetcher_new(event, url, fd)
                 : net_user_name(options->config) ? confined_fetcher_new(url)
                                                  : http_fetcher_new(event, url);

    f->event = event;
    f->options = *options;
    if (!options->control)
        f->options.control = &f->own_control;
    f->name = fd < 0 ? url_redact(url) : xstrdup("the passed file");
    f->size = FETCH_SIZE_UNKNOWN;
    timer_init(&f->step, event, fetcher_on_step, f);
    return f;
}

void fetcher_free(Fetcher *f) {
    if (!f)
        return;
    assert(!f->read.done);
    f->transport->done(f);
    timer_stop(&f->step);
    free(f->name);
    free(f);
}

void fetcher_read(Fetcher *f, uint64_t offset, void *data, size_t size, uint64_t run_end, FetchDone done,
                  void *userdata) {
    assert(!f->read.done);
    f->read.pull = (Pull){offset, MAX(run_end, offset + size), data, size};
    f->read.got = f->read.announced = 0;
    f->read.done = done;
    f->read.userdata = userdata;
    f->read.error.code = ERROR_NONE;
    f->cancelled = f->ended = false;
    timer_arm(&f->step, 0);
}

void fetcher_suspend(Fetcher *f, bool suspended) {
    f->suspended = suspended;
    if (suspended)
        f->transport->interrupt(f);
    timer_arm(&f->step, 0);
}

void fetcher_cancel(Fetcher *f) {
    f->cancelled = true;
    f->transport->interrupt(f);
    timer_arm(&f->step, 0);
}

void fetcher_tap(Fetcher *f, FetchTap tap, void *userdata) {
    f->tap = tap;
    f->tap_userdata = userdata;
}

uint64_t fetcher_size(const Fetcher *f) {
    return f->size;
}

bool fetcher_rewards_skipping(const Fetcher *f) {
    return f->serves_ranges;
}

const char *fetcher_name(const Fetcher *f) {
    return f->name;
}
