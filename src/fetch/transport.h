#pragma once

/* Between the fetcher and its kinds of source. */

#include "fetch/fetcher.h"

/* A peer must deliver this much within each time-out, so that it cannot hold us with a trickle. */
#define PEER_PROGRESS_MIN (4 * KIB)

/* A request for at least one byte and at most size. */
typedef struct Pull {
    uint64_t offset, run_end;
    uint8_t *data;
    size_t size;
} Pull;

typedef struct Transport {
    /* Answers with fetcher_pulled(), at once or later. */
    void (*pull)(Fetcher *f, Pull pull);
    /* Makes a pending pull answer soon, with ERROR_CANCELLED if it has nothing, and lets go of the connection. */
    void (*interrupt)(Fetcher *f);
    void (*done)(Fetcher *f);
} Transport;

/* The first member of each transport's own structure. */
struct Fetcher {
    const Transport *transport;
    sd_event *event;
    FetchOptions options; /* its control is never NULL */
    FetchControl own_control;
    char *name;
    uint64_t size;
    bool serves_ranges; /* a server, by its last answer */
    bool worked;        /* a server has sent some of it */
    uint64_t skipped;   /* received and dropped, since a network child last told its parent */

    FetchTap tap;
    void *tap_userdata;
    Timer step;
    bool suspended, cancelled, pulling, ended;
    uint64_t rate, ready_usec; /* the limit, and when it allows more */
    struct {
        Pull pull;
        size_t got, announced;
        FetchDone done;
        void *userdata;
        Error error;
    } read;
};

/* A size of 0 without an error is the end of the source. Calls nothing back, so it is safe inside curl. */
void fetcher_pulled(Fetcher *f, size_t size, const Error *error);
/* Tells of bytes before the answer, which then counts only the rest. */
void fetcher_advanced(Fetcher *f, size_t size);
/* Counts bytes against the rate limit. A transport does so for those that it receives and drops. */
void fetcher_spend(Fetcher *f, uint64_t size);
/* How long to wait before asking again whether the rate limit allows more, or 0 if it does. */
uint64_t fetcher_delay(Fetcher *f);

Fetcher *file_fetcher_new(sd_event *event, const char *url, int fd);
Fetcher *http_fetcher_new(sd_event *event, const char *url);
Fetcher *confined_fetcher_new(const char *url);

/* More than HTTP can take to answer a pull, with all retries, unless it receives bytes to drop. */
double http_longest_wait_usec(const Config *config, uint64_t rate);
