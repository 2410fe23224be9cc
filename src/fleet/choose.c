#include "fleet/choose.h"

#include <errno.h>
#include <sys/mman.h>

#include "base/fileio.h"
#include "base/log.h"
#include "engine/preflight.h"
#include "fetch/url.h"

#define FILES_MAX 64

/* A payload that is signed, and meant for this device. */
typedef struct Candidate {
    const char *url;
    Label build;
    char *version;
    uint64_t size;
    bool delta, fits;
} Candidate;

typedef struct Chooser {
    const Server *server;
    Engine *engine;
    sd_event *event;
    size_t n_files;
    Candidate *candidates;
    size_t n_candidates;
    Error refusal; /* the most telling reason to pass a file over */
} Chooser;

static void chooser_done(Chooser *c) {
    for (size_t i = 0; i < c->n_candidates; i++)
        free(c->candidates[i].version);
    free(c->candidates);
    sd_event_unref(c->event);
}

void choice_done(Choice *c) {
    free(c->build);
    free(c->version);
    sources_done(&c->sources);
}

bool error_may_pass(const Error *error) {
    return error->code == ERROR_TRANSFER && (error->http_status < 300 || http_status_is_transient(error->http_status));
}

typedef struct Read {
    bool done;
    size_t got;
    Error error;
} Read;

static void on_read(void *userdata, size_t got, const Error *error) {
    *(Read *) userdata = (Read){true, got, error ? *error : (Error){0}};
}

static int fetch_metadata(const Chooser *c, Payload *p, Error *error) {
    const Config *config = c->server->config;
    const FetchOptions options = {
        .config = config,
        .authorization = server_authorization_for(c->server, p->url),
        .proxy = config->network.proxy,
        .max_bytes_per_second = config->network.max_bytes_per_second,
    };
    int more = 1;

    p->fetcher = fetcher_new(c->event, p->url, -1, &options);
    while (more > 0) {
        Read read = {0};

        fetcher_read(p->fetcher, p->probe.want.offset, p->probe.want.data, p->probe.want.size, 0, on_read, &read);
        while (!read.done)
            loop_check(sd_event_run(c->event, UINT64_MAX));
        if (read.error.code != ERROR_NONE) {
            *error = read.error;
            return -1;
        }
        more = probe_feed(&p->probe, read.got, fetcher_size(p->fetcher), error);
    }
    return more;
}

/* The daemon reads the blocks that a delta needs, and has the decryption key. */
static int check_fit(const Chooser *c, const Metadata *m, Error *error) {
    _cleanup_close_ int fd = memfd_create("metadata", MFD_CLOEXEC);

    if (fd < 0 || pwrite_full(fd, m->raw.data, m->raw.size, 0) < 0)
        return error_errno(error, ERROR_GENERIC, errno, "cannot hold a payload's metadata");
    return c->engine->verify(c->engine, fd, error);
}

static int examine(Chooser *c, const char *url, Error *error) {
    const Config *config = c->server->config;
    _cleanup_(plan_freep) Plan *plan = plan_new(PLAN_INSTALL);

    /* Anything else would let the server have this device read its own files. */
    if (!url_is_http(url) || !text_is_printable(url))
        return error_advise(error, ERROR_GENERIC, "mend the server", "the link to a payload is not an HTTP URL");
    if (plan_add_payload(plan, url, -1, 0, 0, NULL, error) < 0)
        return -1;

    Payload *p = plan->payloads[0];
    if (fetch_metadata(c, p, error) < 0 || preflight_payload(config, plan, p, error) < 0 ||
        preflight_targets(config, plan, error) < 0)
        return -1;

    Candidate *found = APPEND(c->candidates, c->n_candidates);
    *found = (Candidate){.url = url,
                         .build = format_hex(plan->build.bytes, sizeof(Digest)),
                         .size = payload_size(&p->probe.metadata, p->manifest),
                         .delta = manifest_is_delta(p->manifest)};
    /* Without a version, the engine too takes the running system's build time for the running release. */
    bool same_age = plan->timestamp > 0 && (uint64_t) plan->timestamp == config->build_time;
    set_string(&found->version, plan->version ? plan->version : same_age ? config->version : NULL);
    /* With nothing to choose from, the attempt will tell. */
    if (found->delta && c->n_files > 1 && check_fit(c, &p->probe.metadata, error) < 0)
        return -1;
    /* Of a full payload we ask only whether it is encrypted to this device. */
    if (!found->delta && manifest_is_encrypted(p->manifest) && c->n_files > 1 &&
        check_fit(c, &p->probe.metadata, error) < 0 && error->code == ERROR_INCOMPATIBLE)
        return -1;
    found->fits = true;
    return 0;
}

static const Candidate *find_full(const Chooser *c) {
    for (size_t i = 0; i < c->n_candidates; i++)
        if (!c->candidates[i].delta && c->candidates[i].fits)
            return &c->candidates[i];
    return NULL;
}

static const Candidate *find_delta(const Chooser *c) {
    const Candidate *best = NULL;

    for (size_t i = 0; i < c->n_candidates; i++) {
        const Candidate *d = &c->candidates[i];
        if (d->delta && d->fits && (!best || d->size < best->size))
            best = d;
    }
    return best;
}

/* Otherwise one part of an update would be installed, and reported as the whole. */
static int check_alternatives(const Chooser *c, const Candidate *release, Error *error) {
    for (size_t i = 0; i < c->n_candidates; i++)
        if (c->candidates[i].fits && !streq(c->candidates[i].build.s, release->build.s))
            return error_advise(error, ERROR_GENERIC, "give it one release, with all partitions in each payload",
                                "the order has payloads for this device that make different images");
    return 0;
}

static int examine_all(Chooser *c, char *const *urls, Error *error) {
    for (size_t i = 0; i < c->n_files; i++) {
        _cleanup_free_ char *name = url_redact(urls[i]);

        if (examine(c, urls[i], error) == 0)
            continue;
        if (error_may_pass(error))
            return -1;
        if (c->n_files > 1)
            log_info("Passing over %.300s: %s.", name, error->message);
        /* That the release notes are no payload explains nothing. */
        if (c->refusal.code == ERROR_NONE || c->refusal.code == ERROR_MAGIC)
            c->refusal = *error;
    }
    return 0;
}

int choose(const Server *server, Engine *engine, char *const *urls, Choice *ret, Error *error) {
    _cleanup_(chooser_done) Chooser c = {.server = server, .engine = engine, .n_files = strv_length(urls)};

    if (c.n_files == 0 || c.n_files > FILES_MAX)
        return error_advise(error, ERROR_GENERIC, "give it a full payload, and any deltas",
                            "the order has %zu files, and may have 1 to %d", c.n_files, FILES_MAX);
    loop_check(sd_event_new(&c.event));
    if (examine_all(&c, urls, error) < 0)
        return -1;
    if (c.n_candidates == 0) {
        *error = c.refusal;
        return -1;
    }

    const Candidate *full = find_full(&c), *delta = find_delta(&c);
    /* A payload that does not fit still names the release, which may be the one that runs. */
    if (!full && !delta)
        delta = &c.candidates[0];

    const Candidate *release = full ? full : delta;
    if (check_alternatives(&c, release, error) < 0)
        return -1;
    *ret = (Choice){.build = xstrdup(release->build.s)};
    set_string(&ret->version, release->version);
    set_string(&ret->sources.delta, delta ? delta->url : NULL);
    set_string(&ret->sources.full, full ? full->url : NULL);
    return 0;
}
