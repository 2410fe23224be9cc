#include "share/sharing.h"

#include "base/log.h"
#include "base/text.h"
#include "build-config.h"
#include "share/discovery.h"
#include "share/server.h"

#define DISCOVERY_USEC (1500 * USEC_PER_MSEC)

struct Sharing {
    sd_event *event;
    const Config *config;
    Cache *cache;
    Server *server;
    Discovery *discovery;
    uint64_t started_usec;
    Callback changed;
    void *userdata;
};

static void sharing_on_cache_changed(void *userdata) {
    Sharing *s = userdata;

#if HAVE_MICROHTTPD
    if (s->server)
        server_wake(s->server);
#endif
    s->changed(s->userdata);
}

Sharing *sharing_new(sd_event *event, const Config *config, Callback changed, void *userdata) {
    if (!config->sharing.enabled)
        return NULL;

    Sharing *s = NEW(Sharing, 1);
    _unused_ uint16_t port = 0;

    *s = (Sharing){
        .event = event, .config = config, .started_usec = now_usec(), .changed = changed, .userdata = userdata};
    s->cache = cache_new(event, config, sharing_on_cache_changed, s);
#if HAVE_MICROHTTPD
    Error error;
    if (server_new(event, config, s->cache, &s->server, &error) < 0)
        log_warning("Not serving payloads to peers: %s.", error.message);
    else
        port = server_port(s->server);
#else
    log_warning("Not serving payloads to peers: this build lacks libmicrohttpd.");
#endif
    if (config->sharing.discover)
#if HAVE_AVAHI
        s->discovery = discovery_new(port, config->sharing.listen[0] == '[');
#else
        log_warning("Not looking for peers: this build lacks Avahi.");
#endif
    return s;
}

void sharing_free(Sharing *s) {
    if (!s)
        return;
#if HAVE_AVAHI
    discovery_free(s->discovery);
#endif
#if HAVE_MICROHTTPD
    if (s->server)
        server_stop(s->server);
#endif
    while (!cache_is_idle(s->cache))
        loop_check(sd_event_run(s->event, UINT64_MAX));
#if HAVE_MICROHTTPD
    server_free(s->server);
#endif
    cache_free(s->cache);
    free(s);
}

Cache *sharing_cache(Sharing *s) {
    return s->server ? s->cache : NULL;
}

bool sharing_has_offers(const Sharing *s) {
    return s && s->server && !cache_is_empty(s->cache);
}

char **sharing_peers(const Sharing *s) {
    char **peers = NULL;

    for (char **peer = s->config->sharing.peers; peer && *peer; peer++) {
        _cleanup_free_ char *url = xasprintf("%s%s", strstr(*peer, "://") ? "" : "http://", *peer);
        if (url[strlen(url) - 1] == '/')
            url[strlen(url) - 1] = 0;
        strv_add(&peers, url);
    }
#if HAVE_AVAHI
    if (s->discovery)
        discovery_add_peers(s->discovery, &peers);
#endif
    return peers;
}

uint64_t sharing_discovery_delay(const Sharing *s) {
    uint64_t age = now_usec() - s->started_usec;

    return s->discovery && age < DISCOVERY_USEC ? DISCOVERY_USEC - age : 0;
}
