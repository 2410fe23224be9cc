#include "engine/intake.h"

#include "base/log.h"
#include "engine/preflight.h"
#include "engine/transactions.h"

typedef struct Sighting {
    char *origin, *fingerprint;
} Sighting;

static int sighting_run(Slots *s, void *userdata, _unused_ Error *error) {
    _cleanup_free_ Sighting *seen = userdata;

    transaction_note_certificate(s, seen->origin, seen->fingerprint);
    free(seen->origin);
    free(seen->fingerprint);
    return 0;
}

static void intake_on_certificate(void *userdata, const char *origin, const char *fingerprint) {
    Attempt *a = userdata;
    Sighting sighting = {xstrdup(origin), xstrdup(fingerprint)};

    slots_submit_light(a->slots, sighting_run, NULL, xmemdup(&sighting, sizeof(sighting)));
}

static int intake_check(void *userdata, Error *error) {
    Intake *i = userdata;

    return preflight_payload(i->attempt->config, i->attempt->plan, i->payload, error);
}

static void intake_on_checked(void *userdata, const Error *error) {
    Intake *i = userdata;

    i->done(i->userdata, error);
}

static void intake_on_read(void *userdata, size_t got, const Error *failure);

static void intake_read(Intake *i) {
    const Probe *probe = &i->payload->probe;

    fetcher_read(i->payload->fetcher, probe->want.offset, probe->want.data, probe->want.size, 0, intake_on_read, i);
}

/* S3 answers 403 for a missing file. So does a server that refuses our credentials, which must not pass in silence:
 * with a fallback, the request for that will tell. */
static bool is_missing(const Config *config, const Payload *p, int status) {
    return status == 404 || status == 410 ||
           (status == 403 && (p->headers.fallback_url || !payload_is_authenticated(config, p)));
}

static void intake_on_read(void *userdata, size_t got, const Error *failure) {
    Intake *i = userdata;
    Payload *p = i->payload;
    Error error;

    i->attempt->usage.values[METRIC_BYTES_DOWNLOADED] += got;
    if (failure && p->headers.if_present && is_missing(i->attempt->config, p, failure->http_status)) {
        error_set(&error, ERROR_NO_UPDATE, "%s is not on the server (HTTP %d)", fetcher_name(p->fetcher),
                  failure->http_status);
        error.http_status = failure->http_status;
        i->done(i->userdata, &error);
        return;
    }

    int r = failure ? -1 : probe_feed(&p->probe, got, fetcher_size(p->fetcher), &error);
    if (r < 0)
        i->done(i->userdata, failure ? failure : &error);
    else if (r > 0)
        intake_read(i);
    else
        pool_submit(i->attempt->workers, intake_check, intake_on_checked, i);
}

void intake_start(Intake *i, Attempt *a, Payload *p, JobDone done, void *userdata) {
    const Headers *h = &p->headers;
    const FetchOptions options = {
        .config = a->config,
        .authorization = h->authorization,
        .user_agent = h->user_agent,
        .proxy = h->proxy ? h->proxy : a->config->network.proxy,
        .max_bytes_per_second =
            h->max_bytes_per_second > 0 ? h->max_bytes_per_second : a->config->network.max_bytes_per_second,
        .control = &a->fetching,
        .on_certificate = intake_on_certificate,
        .userdata = a,
    };

    *i = (Intake){a, p, done, userdata};
    p->fetcher = fetcher_new(a->event, p->url, p->fd, &options);
    /* Most polls find nothing new. One that does says this when its download starts. */
    log_fields(h->if_newer ? LOG_DEBUG : LOG_INFO, NULL, "Reading %s.", fetcher_name(p->fetcher));
    intake_read(i);
}

void intake_suspend(Intake *i, bool suspended) {
    if (i->payload)
        fetcher_suspend(i->payload->fetcher, suspended);
}

void intake_cancel(Intake *i) {
    if (i->payload)
        fetcher_cancel(i->payload->fetcher);
}
