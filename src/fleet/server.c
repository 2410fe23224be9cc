#include "fleet/server.h"

#include "base/memory.h"
#include "build-config.h"
#include "fetch/tls.h"
#include "fetch/url.h"

#define INTERVAL_MAX_USEC (USEC_PER_SEC * 7 * 24 * 60 * 60)

void sources_done(Sources *s) {
    free(s->delta);
    free(s->full);
    *s = (Sources){0};
}

void order_done(Order *o) {
    free(o->id);
    free(o->memo);
    strv_free(o->urls);
    sources_done(&o->sources);
    *o = (Order){0};
}

const char *server_url(const Config *c) {
    return c->hawkbit.url ? c->hawkbit.url : c->omaha.url ? c->omaha.url : c->poll.url ? c->poll.url : c->poll.full_url;
}

/* NULL if this build lacks it. */
const Protocol *server_protocol(const Config *c) {
#if HAVE_EXPAT
    if (c->omaha.url)
        return &protocol_omaha;
#endif
#if HAVE_JSON_C
    if (c->hawkbit.url)
        return &protocol_hawkbit;
#endif
    return c->hawkbit.url || c->omaha.url ? NULL : &protocol_static;
}

int server_check_choice(const Config *c, Error *error) {
    const char *section = c->hawkbit.url ? "Hawkbit" : c->omaha.url ? "Omaha" : NULL;
    int n = !!c->hawkbit.url + !!c->omaha.url + (c->poll.url || c->poll.full_url);

    if (n == 0)
        return error_advise(error, ERROR_GENERIC, "set URL= in [Poll], [Hawkbit] or [Omaha]",
                            "%s names nothing to poll", c->path);
    if (n > 1)
        return error_advise(error, ERROR_GENERIC, "keep the URL of one of [Poll], [Hawkbit] and [Omaha]",
                            "%s names more than one server", c->path);
    if (!server_protocol(c))
        return error_advise(error, ERROR_GENERIC, "build it with the Meson feature of that name",
                            "this build does not support [%s]", section);
    if (section && !url_is_http(server_url(c)))
        return error_advise(error, ERROR_GENERIC, "begin it with https://", "URL= in [%s] is not an HTTP URL", section);
    return section && url_check(server_url(c), error) < 0 ? error_prefix(error, "[%s]", section) : 0;
}

int server_check(const Config *config, Error *error) {
    const Protocol *protocol = server_protocol(config);

    if (protocol->check && protocol->check(config, error) < 0)
        return -1;
    return url_is_https(server_url(config)) || url_is_https(config->poll.full_url)
               ? tls_check_authorities(config, error)
               : 0;
}

int server_open(Server *s, const Config *config, Error *error) {
    *s = (Server){.protocol = server_protocol(config), .config = config, .url = server_url(config)};
    return s->protocol->open ? s->protocol->open(s, error) : 0;
}

void server_close(Server *s) {
    if (s->protocol && s->protocol->close)
        s->protocol->close(s);
    free(s->authorization);
    strv_free(s->headers);
    free(s->userdata);
    *s = (Server){0};
}

uint64_t server_interval(const Server *s) {
    uint64_t ours = s->config->poll.interval > 0 ? s->config->poll.interval : s->protocol->interval_usec;
    /* A server can neither make a device spin nor silence it for good. */
    return s->interval_usec > 0 ? MIN(MAX(s->interval_usec, USEC_PER_SEC), INTERVAL_MAX_USEC)
                                : MIN(ours, INTERVAL_MAX_USEC);
}

const char *server_authorization_for(const Server *s, const char *url) {
    return url_same_origin(s->url, url) ? s->authorization : NULL;
}
