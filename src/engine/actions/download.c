/* Applies each payload in turn: from the slots what they have of an adaptive one, then from LAN peers while they serve
 * it well, and else from its own source. */
#include <inttypes.h>
#include <time.h>

#include "base/log.h"
#include "engine/action.h"
#include "engine/performer.h"
#include "engine/reuse.h"
#include "fetch/url.h"
#include "payload/index.h"

/* For the progress figure: receiving a byte counts as much as writing this many. */
#define WRITES_PER_RECEIVED 32
/* A peer that lacks a range is asked again after at most this much. */
#define DETOUR_MAX (2 * MIB)

typedef struct DownloadAction {
    Action action;
    size_t index;
    Timer discovery;
    char *ticket_header;
    uint64_t ticket;

    /* For the current payload. */
    Payload *payload;
    Step *steps;
    size_t n_steps;
    CacheEntry *offer;
    char **peers;
    size_t next_peer;
    bool on_detour; /* past a peer that lacks the next step's data */
    uint8_t *signature;

    /* For its current source. */
    Fetcher *peer, *fetcher;
    uint64_t base;
    size_t end; /* of the steps that it is asked for */
    Performer *performer;
} DownloadAction;

static void start_payload(void *userdata);
static void start_source(DownloadAction *d);

static void download_on_data(void *userdata, uint64_t offset, const void *data, size_t size) {
    DownloadAction *d = userdata;

    d->action.attempt->usage.values[d->peer ? METRIC_BYTES_FROM_PEERS : METRIC_BYTES_DOWNLOADED] += size;
    d->payload->received += size;
    /* Before it is checked, or a peer behind a thin link would time out waiting. Each peer checks for itself. */
    if (d->offer)
        cache_entry_write(d->offer, offset - d->base, data, size);
}

static void end_source(DownloadAction *d) {
    performer_free(TAKE_PTR(d->performer));
    fetcher_tap(TAKE_PTR(d->fetcher), NULL, NULL);
    fetcher_free(TAKE_PTR(d->peer));
}

static void end_payload(DownloadAction *d, const Error *error) {
    if (d->offer)
        cache_entry_settle(TAKE_PTR(d->offer), error ? payload_cursor_offset(d->payload) : payload_end(d->payload));
    fetcher_free(TAKE_PTR(d->payload->fetcher));
    strv_free(TAKE_PTR(d->peers));
    free(TAKE_PTR(d->signature));
    free(TAKE_PTR(d->steps));
    d->index++;
    if (error)
        action_complete(d, error);
    else
        start_payload(d);
}

static bool is_fault_of_source(ErrorCode code) {
    return code == ERROR_TRANSFER || code == ERROR_FILE_SIZE || code == ERROR_OPERATION_HASH ||
           code == ERROR_FILE_HASH || code == ERROR_PAYLOAD_SIGNATURE;
}

static void download_on_source_ended(void *userdata, const Error *error) {
    DownloadAction *d = userdata;
    bool try_next = error && d->peer && is_fault_of_source(error->code) && !d->action.terminated;

    if (try_next && error->http_status == FETCH_STATUS_PEER_LACKS && manifest_is_adaptive(d->payload->manifest))
        d->on_detour = true;
    else if (try_next) {
        log_info("Leaving the peer %s: %s.", d->peers[d->next_peer - 1], error->message);
        *d->peers[d->next_peer - 1] = 0;
    }
    end_source(d);
    if (try_next)
        start_source(d);
    else
        end_payload(d, error);
}

static int verify_signature(void *userdata, Error *error) {
    const DownloadAction *d = userdata;
    const Payload *p = d->payload;

    /* These are over bytes that never came. The metadata signature covers all that did, and all that was found. */
    if (p->cursor.has_gaps)
        return 0;
    return payload_verify(&p->cursor.hashes, &p->probe.properties, payload_trust(d->action.attempt->plan, p),
                          d->signature, (size_t) p->manifest->signature_size, error);
}

static void download_on_signature(void *userdata, size_t got, const Error *failure) {
    DownloadAction *d = userdata;
    Error error;

    if (!failure && got == d->payload->manifest->signature_size) {
        pool_submit(d->action.attempt->workers, verify_signature, download_on_source_ended, d);
        return;
    }
    if (!failure)
        probe_fail_short(&d->payload->probe, d->base + payload_cursor_offset(d->payload) + got, &error);
    download_on_source_ended(d, failure ? failure : &error);
}

static void download_on_performed(void *userdata, const Error *failure) {
    DownloadAction *d = userdata;

    if (failure || d->action.terminated)
        download_on_source_ended(d, failure ? failure : &error_cancelled);
    else if (d->end < d->n_steps) {
        end_source(d);
        d->next_peer = 0;
        d->on_detour = false;
        start_source(d);
    } else
        fetcher_read(d->fetcher, d->base + payload_cursor_offset(d->payload), d->signature,
                     (size_t) d->payload->manifest->signature_size, 0, download_on_signature, d);
}

/* One that was left has an empty address. */
static Fetcher *connect_next_peer(DownloadAction *d) {
    const Attempt *a = d->action.attempt;

    while (d->peers && d->peers[d->next_peer]) {
        _cleanup_free_ char *url =
            xasprintf("%s" SHARING_PATH "%s", d->peers[d->next_peer++], DIGEST_HEX(d->payload->id));
        if (url_is_http(url))
            return fetcher_new(a->event, url, -1,
                               &(FetchOptions){.config = a->config, .peer_header = d->ticket_header});
    }
    return NULL;
}

/* To the end of the range that the cursor is in. */
static size_t find_detour_end(const DownloadAction *d) {
    size_t end = d->payload->cursor.next;

    for (uint64_t size = 0; end < d->n_steps && size < DETOUR_MAX; size += step_fetch_size(&d->steps[end++]))
        if (size > 0 && step_fetch_size(&d->steps[end]) < d->steps[end].operation->data_size)
            break;
    return end;
}

static void start_source(DownloadAction *d) {
    Payload *p = d->payload;

    p->received = payload_data_start(p) + steps_fetch_size(d->steps, p->cursor.next);
    d->end = d->on_detour ? find_detour_end(d) : d->n_steps;
    d->peer = connect_next_peer(d);
    d->fetcher = d->peer ? d->peer : p->fetcher;
    d->base = d->peer ? 0 : p->probe.offset;
    fetcher_tap(d->fetcher, download_on_data, d);
    fetcher_suspend(d->fetcher, d->action.suspended);
    if (d->offer)
        cache_entry_set_feed(d->offer, d->peer ? FEED_PEER : FEED_ORIGIN);

    d->performer = performer_new(&(PerformerSpec){
        .attempt = d->action.attempt,
        .payload = p,
        .fetcher = d->fetcher,
        .data_start = d->base + payload_data_start(p),
        .steps = d->steps,
        .n_steps = d->end,
        .next = &p->cursor.next,
        .moves_cursor = true,
        .done = download_on_performed,
        .userdata = d,
    });
}

/* The bytes of the payload that this device will not fetch. */
static Extents find_holes(const DownloadAction *d) {
    Extents holes = {0};

    for (const Step *s = d->steps; s < d->steps + d->n_steps; s++)
        if (s->need == NEED_NOTHING && s->operation->data_size > 0)
            extents_append(&holes, payload_data_start(d->payload) + s->operation->data_offset, s->operation->data_size);
    return holes;
}

static void start_offer(DownloadAction *d) {
    Attempt *a = d->action.attempt;
    const Payload *p = d->payload;
    const Buffer *metadata = &p->probe.metadata.raw;

    if (!sharing_cache(a->sharing) || !p->signed_)
        return;
    if (payload_is_authenticated(a->config, p) && !a->config->sharing.share_authenticated) {
        log_info("Not sharing the payload: it is fetched with credentials, and ShareAuthenticated=no.");
        return;
    }
    d->offer = a->offers[d->index] = cache_add(sharing_cache(a->sharing), &p->id, payload_end(p));
    if (!d->offer)
        return;
    d->offer->ticket = d->ticket;
    if (d->offer->accepted < metadata->size)
        cache_entry_write(d->offer, 0, metadata->data, metadata->size);
    if (manifest_is_adaptive(p->manifest)) {
        _cleanup_(extents_done) Extents holes = find_holes(d);
        cache_entry_set_holes(d->offer, payload_cursor_offset(p), &holes);
    }
}

static void start_fetching(void *userdata, const Error *error) {
    DownloadAction *d = userdata;
    Attempt *a = d->action.attempt;
    Payload *p = d->payload;
    struct timespec now;

    if (error || d->action.terminated) {
        end_payload(d, error ? error : &error_cancelled);
        return;
    }
    p->spared = manifest_data_size(p->manifest) - steps_fetch_size(d->steps, d->n_steps);
    if (p->spared > 0)
        log_info("The slots have %s of the payload, which leaves %s to fetch.", format_size(p->spared).s,
                 format_size(payload_end(p) - payload_cursor_offset(p) - p->spared).s);

    /* Only now, since a device that took longer over its slots should follow those that are already fetching. */
    clock_gettime(CLOCK_REALTIME, &now);
    d->ticket = (uint64_t) now.tv_sec * 1000000000 + (uint64_t) now.tv_nsec;
    free(d->ticket_header);
    d->ticket_header = xasprintf(SHARING_TICKET_HEADER ": %" PRIu64, d->ticket);
    if (a->sharing) {
        d->peers = url_is_http(p->url) ? sharing_peers(a->sharing) : NULL;
        start_offer(d);
    }
    start_source(d);
}

static ReuseMode choose_reuse(const Payload *p) {
    if (p->cursor.has_gaps)
        return REUSE_IN_PLACE;
    if (!fetcher_rewards_skipping(p->fetcher)) {
        if (url_is_http(p->url))
            log_warning("%s ignores range requests, so all of the adaptive payload is fetched.",
                        fetcher_name(p->fetcher));
        return REUSE_READ_ALL;
    }
    if (!payload_allows_gaps(p)) {
        log_warning("Fetching all of the adaptive payload to check FILE_HASH; pass METADATA_HASH too, or neither.");
        return REUSE_READ_ALL;
    }
    return REUSE_SEARCH;
}

static void start_payload(void *userdata) {
    DownloadAction *d = userdata;
    Attempt *a = d->action.attempt;

    if (d->index == a->plan->n_payloads || d->action.terminated) {
        action_complete(d, NULL);
        return;
    }

    Payload *p = d->payload = a->plan->payloads[d->index];
    d->steps = steps_list(a->plan, p, &d->n_steps);
    d->signature = xmalloc((size_t) p->manifest->signature_size);
    d->next_peer = 0;
    d->on_detour = false;
    if (a->plan->if_newer)
        log_info("Reading %s.", fetcher_name(p->fetcher));
    if (p->cursor.next > 0)
        log_info("Resuming at operation %zu of %zu, byte %" PRIu64 ".", p->cursor.next, d->n_steps, p->received);
    if (manifest_is_adaptive(p->manifest) && p->cursor.next < d->n_steps)
        reuse_start(a, p, d->steps + p->cursor.next, d->n_steps - p->cursor.next, choose_reuse(p), start_fetching, d);
    else
        start_fetching(d, NULL);
}

static void count_work(Attempt *a) {
    for (size_t i = 0; i < a->plan->n_payloads; i++) {
        Payload *p = a->plan->payloads[i];
        size_t n_steps;
        _cleanup_free_ Step *steps = steps_list(a->plan, p, &n_steps);

        p->received = payload_cursor_offset(p);
        for (size_t j = 0; j < n_steps; j++) {
            bool counts = step_takes_time(&steps[j]) && steps[j].need == NEED_ALL;
            uint64_t bytes = counts ? extents_blocks(&steps[j].operation->target) * p->manifest->block_size : 0;
            a->bytes_to_write += bytes;
            a->bytes_written += j < p->cursor.next ? bytes : 0;
        }
    }
    for (size_t i = 0; i < a->plan->n_targets; i++) {
        Target *t = &a->plan->targets[i];
        if (!t->payload) {
            a->bytes_to_write += t->image.size;
            a->bytes_written += t->copied;
        }
    }
}

void action_write_progress(const Action *action, Progress *ret) {
    const Attempt *a = action->attempt;

    ret->bytes_done = a->heal_received;
    ret->bytes_total = a->heal_size;
    for (size_t i = 0; i < a->plan->n_payloads; i++) {
        ret->bytes_done += a->plan->payloads[i]->received;
        ret->bytes_total += payload_end(a->plan->payloads[i]) - a->plan->payloads[i]->spared;
    }
    ret->fraction =
        ((double) ret->bytes_done * WRITES_PER_RECEIVED + (double) MIN(a->bytes_written, a->bytes_to_write)) /
        ((double) ret->bytes_total * WRITES_PER_RECEIVED + (double) a->bytes_to_write);
    ret->partition = a->partition;
}

static void download_start(Action *action) {
    DownloadAction *d = (DownloadAction *) action;
    Attempt *a = action->attempt;

    count_work(a);
    timer_init(&d->discovery, a->event, start_payload, d);
    timer_arm(&d->discovery, a->sharing ? sharing_discovery_delay(a->sharing) : 0);
}

static void download_on_suspend(Action *action) {
    DownloadAction *d = (DownloadAction *) action;

    if (d->fetcher)
        fetcher_suspend(d->fetcher, action->suspended);
}

static void download_terminate(Action *action) {
    DownloadAction *d = (DownloadAction *) action;

    if (timer_is_armed(&d->discovery))
        timer_arm(&d->discovery, 0);
    if (d->performer)
        performer_cancel(d->performer);
    if (d->fetcher)
        fetcher_cancel(d->fetcher);
}

static void download_done(Action *action) {
    free(((DownloadAction *) action)->ticket_header);
}

const ActionType action_download = {
    .size = sizeof(DownloadAction),
    .status = STATUS_DOWNLOADING,
    .start = download_start,
    .suspend = download_on_suspend,
    .resume = download_on_suspend,
    .terminate = download_terminate,
    .progress = action_write_progress,
    .done = download_done,
};
