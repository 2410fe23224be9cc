/* Avahi's client makes blocking calls, so it has a thread of its own. The loop only ever copies the list. */
#include "share/discovery.h"

#include <avahi-client/lookup.h>
#include <avahi-client/publish.h>
#include <avahi-common/error.h>
#include <avahi-common/thread-watch.h>
#include <bsd/stdlib.h>
#include <pthread.h>

#include "base/log.h"
#include "base/memory.h"

#define SERVICE_TYPE "_update-engine._tcp"
#define SIGHTINGS_MAX (4 * PEERS_MAX)

/* Avahi reports a peer once for each interface and protocol, and each comes and goes by itself. */
typedef struct Sighting {
    char *name;
    AvahiIfIndex interface;
    AvahiProtocol protocol;
    AvahiServiceResolver *resolver; /* kept, because it also reports a new address */
    char *url;                      /* NULL while there is no address */
} Sighting;

struct Discovery {
    uint16_t port;
    AvahiProtocol protocol;
    char *name;
    void (*changed)(Discovery *d);
    AvahiThreadedPoll *poll;
    AvahiClient *client;
    AvahiServiceBrowser *browser;
    AvahiEntryGroup *group;

    pthread_mutex_t mutex;
    Sighting sightings[SIGHTINGS_MAX];
    size_t n_sightings;
};

static Sighting *find(Discovery *d, const char *name, AvahiIfIndex interface, AvahiProtocol protocol) {
    for (Sighting *s = d->sightings; s < d->sightings + d->n_sightings; s++)
        if (streq(s->name, name) && s->interface == interface && s->protocol == protocol)
            return s;
    return NULL;
}

/* Leaves its resolver alone. */
static void forget(Discovery *d, Sighting *s) {
    pthread_mutex_lock(&d->mutex);
    free(s->name);
    free(s->url);
    *s = d->sightings[--d->n_sightings];
    pthread_mutex_unlock(&d->mutex);
    if (d->changed)
        d->changed(d);
}

/* The resolvers go with the client. */
static void disconnect_client(Discovery *d) {
    while (d->n_sightings > 0)
        forget(d, d->sightings);
    if (d->client)
        avahi_client_free(TAKE_PTR(d->client));
    d->browser = NULL;
    d->group = NULL;
}

static char *make_url(const AvahiAddress *address, AvahiIfIndex interface, uint16_t port) {
    char text[AVAHI_ADDRESS_STR_MAX];

    avahi_address_snprint(text, sizeof(text), address);
    return address->proto == AVAHI_PROTO_INET6 ? xasprintf("http://[%s%%25%d]:%u", text, interface, port)
                                               : xasprintf("http://%s:%u", text, port);
}

static void on_resolved(AvahiServiceResolver *resolver, _unused_ AvahiIfIndex interface,
                        _unused_ AvahiProtocol protocol, AvahiResolverEvent event, _unused_ const char *name,
                        _unused_ const char *type, _unused_ const char *domain, _unused_ const char *host,
                        const AvahiAddress *address, uint16_t port, _unused_ AvahiStringList *text,
                        _unused_ AvahiLookupResultFlags flags, void *userdata) {
    Discovery *d = userdata;

    for (Sighting *s = d->sightings; s < d->sightings + d->n_sightings; s++) {
        if (s->resolver != resolver)
            continue;

        _cleanup_free_ char *url =
            event == AVAHI_RESOLVER_FOUND && address ? make_url(address, s->interface, port) : NULL;
        bool news = url && !streq(url, strempty(s->url));
        pthread_mutex_lock(&d->mutex);
        set_string(&s->url, url);
        pthread_mutex_unlock(&d->mutex);
        if (d->changed)
            d->changed(d);
        if (news)
            log_info("Found the peer %s.", url);
    }
}

static void on_service(AvahiServiceBrowser *browser, AvahiIfIndex interface, AvahiProtocol protocol,
                       AvahiBrowserEvent event, const char *name, const char *type, const char *domain,
                       _unused_ AvahiLookupResultFlags flags, void *userdata) {
    Discovery *d = userdata;
    Sighting *known = name ? find(d, name, interface, protocol) : NULL;

    if (event == AVAHI_BROWSER_REMOVE && known) {
        log_debug("Lost the peer %s on interface %d.", name, interface);
        avahi_service_resolver_free(known->resolver);
        forget(d, known);
    }
    if (event != AVAHI_BROWSER_NEW || !name || known || streq(name, d->name) || d->n_sightings == SIGHTINGS_MAX)
        return;

    AvahiServiceResolver *resolver =
        avahi_service_resolver_new(avahi_service_browser_get_client(browser), interface, protocol, name, type, domain,
                                   protocol, 0, on_resolved, d);
    pthread_mutex_lock(&d->mutex);
    if (resolver)
        d->sightings[d->n_sightings++] = (Sighting){xstrdup(name), interface, protocol, resolver, NULL};
    pthread_mutex_unlock(&d->mutex);
}

static void announce(Discovery *d, AvahiClient *client) {
    d->group = avahi_entry_group_new(client, NULL, NULL);
    if (!d->group ||
        avahi_entry_group_add_service(d->group, AVAHI_IF_UNSPEC, d->protocol, 0, d->name, SERVICE_TYPE, NULL, NULL,
                                      d->port, NULL) < 0 ||
        avahi_entry_group_commit(d->group) < 0)
        log_warning("Cannot announce this device by mDNS: %s.", avahi_strerror(avahi_client_errno(client)));
}

static void connect_client(Discovery *d);

static void on_client_state(AvahiClient *client, AvahiClientState state, void *userdata) {
    Discovery *d = userdata;

    if (state == AVAHI_CLIENT_S_RUNNING) {
        if (!d->browser)
            d->browser = avahi_service_browser_new(client, AVAHI_IF_UNSPEC, AVAHI_PROTO_UNSPEC, SERVICE_TYPE, NULL, 0,
                                                   on_service, d);
        if (!d->group && d->port > 0)
            announce(d, client);
    } else if (state == AVAHI_CLIENT_FAILURE && d->client) {
        disconnect_client(d);
        connect_client(d);
    } else if (d->group) {
        /* The host name is changing, and the announcement names it. */
        avahi_entry_group_free(TAKE_PTR(d->group));
    }
}

static void connect_client(Discovery *d) {
    int code;

    d->client = avahi_client_new(avahi_threaded_poll_get(d->poll), AVAHI_CLIENT_NO_FAIL, on_client_state, d, &code);
    if (!d->client)
        log_warning("Not looking for peers: Avahi: %s.", avahi_strerror(code));
}

static void on_started(_unused_ AvahiTimeout *timeout, void *userdata) {
    connect_client(userdata);
}

Discovery *discovery_new(uint16_t port, bool ipv6, void (*changed)(Discovery *d)) {
    AvahiThreadedPoll *poll = avahi_threaded_poll_new();

    if (!poll)
        return NULL;

    /* A random name needs no handling of collisions, even among devices that share a host name. */
    Discovery *d = NEW(Discovery, 1);
    *d = (Discovery){.port = port,
                     .protocol = ipv6 ? AVAHI_PROTO_UNSPEC : AVAHI_PROTO_INET,
                     .name = xasprintf("update-engine-%08x%08x", arc4random(), arc4random()),
                     .changed = changed,
                     .poll = poll,
                     .mutex = PTHREAD_MUTEX_INITIALIZER};
    avahi_threaded_poll_get(poll)->timeout_new(avahi_threaded_poll_get(poll), &(struct timeval){0}, on_started, d);
    avahi_threaded_poll_start(poll);
    return d;
}

void discovery_free(Discovery *d) {
    if (!d)
        return;
    avahi_threaded_poll_stop(d->poll);
    disconnect_client(d);
    avahi_threaded_poll_free(d->poll);
    free(d->name);
    free(d);
}

void discovery_add_peers(Discovery *d, char ***list) {
    const char *names[PEERS_MAX];
    size_t n_names = 0;

    pthread_mutex_lock(&d->mutex);
    /* From a random one, so that a site's devices do not all lean on the same peer. */
    size_t first = arc4random_uniform((uint32_t) d->n_sightings);
    for (size_t i = 0; i < d->n_sightings && n_names < PEERS_MAX; i++) {
        const Sighting *s = &d->sightings[(first + i) % d->n_sightings];
        bool listed = false;

        for (size_t j = 0; j < n_names; j++)
            listed |= streq(names[j], s->name);
        if (s->url && !listed) {
            names[n_names++] = s->name;
            strv_add(list, s->url);
        }
    }
    pthread_mutex_unlock(&d->mutex);
}
