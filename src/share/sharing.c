#include "share/sharing.h"

#include "base/log.h"
#include "base/text.h"
#include "build-config.h"
#include "net/user.h"
#include "share/confined.h"
#include "share/discovery.h"
#include "share/listen.h"
#include "share/server.h"

#define DISCOVERY_USEC (1500 * USEC_PER_MSEC)

struct Sharing {
    sd_event *event;
    const Config *config;
    Cache *cache;
    /* Of each pair at most one, by whether [Network] has a user. */
    Server *server;
    ConfinedServer *confined_server;
    Discovery *discovery;
    ConfinedDiscovery *confined_discovery;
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
    if (s->confined_server)
        confined_server_wake(s->confined_server);
    s->changed(s->userdata);
}

#if HAVE_MICROHTTPD
/* Returns the port, or 0. */
static uint16_t start_server(Sharing *s) {
    Offers offers = offers_of_cache(s->cache);
    uint16_t port = 0;
    Error error;
    int fd = listen_on(s->config->sharing.listen, &port, &error);

    if (fd >= 0 && net_user_name(s->config))
        s->confined_server = confined_server_new(s->event, s->config, offers, fd);
    else if (fd < 0 || server_new(s->event, offers, fd, s->config->sharing.max_connections, &s->server, &error) < 0) {
        log_warning("Not serving payloads to peers: %s.", error.message);
        return 0;
    }
    return port;
}
#endif

#if HAVE_AVAHI
static void start_discovery(Sharing *s, uint16_t port) {
    bool ipv6 = s->config->sharing.listen[0] == '[';

    if (net_user_name(s->config))
        s->confined_discovery = confined_discovery_new(s->event, s->config, port, ipv6);
    else
        s->discovery = discovery_new(port, ipv6, NULL);
}
#endif

Sharing *sharing_new(sd_event *event, const Config *config, Callback changed, void *userdata) {
    if (!config->sharing.enabled)
        return NULL;

    Sharing *s = NEW(Sharing, 1);
    _unused_ uint16_t port = 0;

    *s = (Sharing){
        .event = event, .config = config, .started_usec = now_usec(), .changed = changed, .userdata = userdata};
    s->cache = cache_new(event, config, sharing_on_cache_changed, s);
#if HAVE_MICROHTTPD
    port = start_server(s);
#else
    log_warning("Not serving payloads to peers: this build lacks libmicrohttpd.");
#endif
    if (config->sharing.discover)
#if HAVE_AVAHI
        start_discovery(s, port);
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
    if (s->confined_discovery)
        confined_discovery_free(s->confined_discovery);
    if (s->confined_server)
        confined_server_stop(s->confined_server);
    while (!cache_is_idle(s->cache))
        loop_check(sd_event_run(s->event, UINT64_MAX));
#if HAVE_MICROHTTPD
    server_free(s->server);
#endif
    if (s->confined_server)
        confined_server_free(s->confined_server);
    cache_free(s->cache);
    free(s);
}

Cache *sharing_cache(Sharing *s) {
    return s->server || s->confined_server ? s->cache : NULL;
}

bool sharing_has_offers(const Sharing *s) {
    return s && (s->server || s->confined_server) && !cache_is_empty(s->cache);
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
    if (s->confined_discovery)
        confined_discovery_add_peers(s->confined_discovery, &peers);
    /* An update is when the others will come. */
    if (s->confined_server)
        confined_server_ping(s->confined_server);
    return peers;
}

uint64_t sharing_discovery_delay(const Sharing *s) {
    uint64_t age = now_usec() - s->started_usec;

    return (s->discovery || s->confined_discovery) && age < DISCOVERY_USEC ? DISCOVERY_USEC - age : 0;
}
