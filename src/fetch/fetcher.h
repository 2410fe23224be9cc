#pragma once

/* A source of bytes, read from the loop. The reader asks for what it has room for, which is all the back-pressure
 * there is. */

#include "base/config.h"
#include "base/loop.h"

#define FETCH_SIZE_UNKNOWN UINT64_MAX
/* An error's http_status when a peer has the payload, but not these bytes of it. */
#define FETCH_STATUS_PEER_LACKS 409

typedef struct Fetcher Fetcher;

/* What the fetchers of one update, which read in turn, share with whoever watches it. */
typedef struct FetchControl {
    /* The limit in force, or 0. Each fetcher puts its own here, until the watcher has set one. */
    uint64_t max_bytes_per_second;
    bool limit_is_set;

    /* While a fetcher waits to try again: until when, by now_usec(), and why. Otherwise 0. */
    uint64_t retry_usec;
    Error retry_cause;

    Fetcher *resident; /* the one that has a network child, or NULL */
} FetchControl;

/* What is pointed to must outlive the fetcher. */
typedef struct FetchOptions {
    const Config *config;
    const char *authorization, *user_agent, *proxy;
    uint64_t max_bytes_per_second;
    FetchControl *control; /* or NULL */
    /* For a LAN peer: a header to send. It also means short time-outs and no credentials, proxy or redirect. */
    const char *peer_header;

    /* Optional: sees each TLS server's SHA-256 fingerprint. */
    void (*on_certificate)(void *userdata, const char *origin, const char *fingerprint);
    /* Optional: comes before each new connection, and so before curl reads the certificates and the key. */
    void (*on_connecting)(void *userdata);
    void *userdata;
} FetchOptions;

/* Called from the loop, once for each read. Fewer bytes than asked for mean that the source ended.
 * It may free the fetcher. */
typedef void (*FetchDone)(void *userdata, size_t got, const Error *error);

/* Reads a copy of fd, or url if fd is negative. The url has passed url_check(). If [Network] has a user, HTTP
 * is left to a network child. */
Fetcher *fetcher_new(sd_event *event, const char *url, int fd, const FetchOptions *options);
/* No read may be pending. */
void fetcher_free(Fetcher *f);

/* One read at a time. Later reads will go on without a gap up to run_end, so one request can serve them all. */
void fetcher_read(Fetcher *f, uint64_t offset, void *data, size_t size, uint64_t run_end, FetchDone done,
                  void *userdata);
void fetcher_suspend(Fetcher *f, bool suspended);
/* Makes the pending read, if there is one, end soon. */
void fetcher_cancel(Fetcher *f);

/* From now on, each piece of a read is shown to tap as it arrives. NULL ends that. */
typedef void (*FetchTap)(void *userdata, uint64_t offset, const void *data, size_t size);
void fetcher_tap(Fetcher *f, FetchTap tap, void *userdata);

/* Known after the first read, if the source tells it. */
uint64_t fetcher_size(const Fetcher *f);
/* After the first read: whether bytes that are not read cost nothing, and those that are cost a link's time. */
bool fetcher_rewards_skipping(const Fetcher *f);
/* Safe to log. */
const char *fetcher_name(const Fetcher *f);

/* Whether the same request may fare better later. */
static inline bool http_status_is_transient(int status) {
    return status == 408 || status == 425 || status == 429 || (status >= 500 && status != 501 && status != 505);
}
