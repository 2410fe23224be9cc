#pragma once

/* A fleet's server, whatever it speaks. A protocol only translates: the round decides what is done, keeps what must
 * outlive a reboot, and retries. Every call blocks. */

#include "fleet/engine.h"

typedef enum OrderKind {
    ORDER_NONE,     /* The server wants nothing. An earlier order that has not booted yet is undone. */
    ORDER_WAIT,     /* It does not say just now, as while it throttles or awaits a confirmation. Nothing changes. */
    ORDER_INSTALL,  /* Install and switch. */
    ORDER_STAGE,    /* Install, but do not switch until the same id comes as ORDER_INSTALL. */
    ORDER_DOWNLOAD, /* Install without switching, which ends the order. */
    ORDER_CANCEL,   /* Undo the order with this id, which may be unknown. It is always answered with a verdict. */
} OrderKind;

/* The payloads of one release. Either may be NULL. */
typedef struct Sources {
    char *delta, *full;
    bool delta_may_be_missing, full_may_be_missing;
} Sources;

/* What the server wants. Everything is owned. */
typedef struct Order {
    OrderKind kind;
    /* The same for as long as the server means the same order. An order without one is not kept or reported on. */
    char *id;
    char *memo; /* optional: kept with the id, for a server that does not repeat itself */

    /* With an id: HTTP URLs of alternatives, among which the round chooses by their signed metadata. */
    char **urls;
    /* Without: the protocol's own choice. */
    Sources sources;
    /* If its code is set, the order cannot be carried out, and this is its verdict. */
    Error refusal;
} Order;

void sources_done(Sources *s);
void order_done(Order *o);

typedef enum Step {
    STEP_ACCEPTED,    /* nothing is written yet */
    STEP_DOWNLOADING, /* with a percentage */
    STEP_DOWNLOADED,  /* and being verified */
    STEP_STAGED,      /* waits for the server's leave to switch */
    STEP_SWITCHED,    /* waits for the reboot */
    STEP_ON_TRIAL,
} Step;

/* The round sends one only when it has news, and at most REPORTS_MAX an order. */
typedef struct Report {
    const char *id;
    Step step;
    unsigned percent;
    bool held;        /* the text says by whom, and why */
    const char *text; /* a sentence, in printable UTF-8 */
} Report;

#define REPORTS_MAX 200

typedef enum Outcome {
    OUTCOME_SUCCESS, /* the release runs, and is marked good */
    OUTCOME_FAILURE,
    OUTCOME_DOWNLOADED, /* ends an ORDER_DOWNLOAD */
    /* The answers to an ORDER_CANCEL. */
    OUTCOME_CANCELLED,
    OUTCOME_TOO_LATE, /* the order goes on, and gets its own verdict */
} Outcome;

typedef struct Verdict {
    const char *id;
    Outcome outcome;
    int code;                     /* an ErrorCode */
    const char *text;             /* a sentence, in printable UTF-8 */
    const char *previous_version; /* that ran when the order came, or NULL */
} Verdict;

typedef struct Protocol Protocol;

typedef struct Server {
    const Protocol *protocol;
    const Config *config;
    const char *url;

    /* The round's, for the protocol to read. */
    const EngineStatus *status;      /* for ask and conclude */
    const char *open_id, *open_memo; /* of the order that has no verdict yet, or NULL */
    bool on_trial;                   /* its release runs, and is not marked good yet */

    /* The protocol's to set. They are freed for it. */
    char *authorization;    /* the value of that header, which goes only to the origin of url */
    char **headers;         /* for the engine, with every payload */
    uint64_t interval_usec; /* between rounds, once the server has named it */
    bool cancelling;        /* it has begun to take an order back in this round */
    void *userdata;         /* one allocation, or see close */
} Server;

struct Protocol {
    const char *name;
    uint64_t interval_usec; /* unless the server or Interval= says otherwise */
    bool repeats_failures;  /* an order that failed comes again, and is answered with its verdict */
    bool only_newer;        /* it never orders the version that runs */

    /* Optional: finds what is wrong with the configuration, without the network and without writing. */
    int (*check)(const Config *config, Error *error);
    /* Optional: before and after each round. close also follows an open that failed. */
    int (*open)(Server *s, Error *error);
    void (*close)(Server *s);

    /* *ret starts as zeros, and is freed also after a failure. Called again at the interval while an order installs. */
    int (*ask)(Server *s, Order *ret, Error *error);
    /* A failure is logged, and the update goes on. */
    int (*report)(Server *s, const Report *report, Error *error);
    /* Succeeds once the server has accepted it, or never will because the order is closed or gone. Otherwise it is sent
     * again in each round. It may also come twice after a power cut. */
    int (*conclude)(Server *s, const Verdict *verdict, Error *error);
};

extern const Protocol protocol_static, protocol_hawkbit, protocol_omaha;

/* The URL of whichever server is configured, or NULL. That of [Poll] is a template. */
const char *server_url(const Config *config);
/* Fails unless exactly one server is configured, and this build speaks to it. The calls below need that. */
int server_check_choice(const Config *config, Error *error);
const Protocol *server_protocol(const Config *config);
/* Finds what would keep every round from working, without the network and without writing. */
int server_check(const Config *config, Error *error);

int server_open(Server *s, const Config *config, Error *error);
void server_close(Server *s);
/* The time between rounds. */
uint64_t server_interval(const Server *s);
/* The Authorization header for a request to url, or NULL. */
const char *server_authorization_for(const Server *s, const char *url);
