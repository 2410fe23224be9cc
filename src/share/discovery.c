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
/* Each one that does not answer costs a time-out. */
#define PEERS_MAX 32

typedef struct Peer {
    char *name, *url;
} Peer;

struct Discovery {
    uint16_t port;
    AvahiProtocol protocol;
    char *name;
    AvahiThreadedPoll *poll;
    AvahiClient *client;
    AvahiServiceBrowser *browser;
    AvahiEntryGroup *group;

    pthread_mutex_t mutex;
    Peer peers[PEERS_MAX];
    size_t n_peers;
};

/* A NULL name forgets all. */
static void forget(Discovery *d, const char *name) {
    pthread_mutex_lock(&d->mutex);
    for (size_t i = d->n_peers; i-- > 0;)
        if (!name || streq(d->peers[i].name, name)) {
            free(d->peers[i].name);
            free(d->peers[i].url);
            d->peers[i] = d->peers[--d->n_peers];
        }
    pthread_mutex_unlock(&d->mutex);
}

static void remember(Discovery *d, const char *name, const AvahiAddress *address, AvahiIfIndex interface,
                     uint16_t port) {
    char text[AVAHI_ADDRESS_STR_MAX];
    bool known = false;

    avahi_address_snprint(text, sizeof(text), address);
    pthread_mutex_lock(&d->mutex);
    for (size_t i = 0; i < d->n_peers; i++)
        known |= streq(d->peers[i].name, name);
    if (!known && d->n_peers < PEERS_MAX) {
        char *url = address->proto == AVAHI_PROTO_INET6 ? xasprintf("http://[%s%%25%d]:%u", text, interface, port)
                                                        : xasprintf("http://%s:%u", text, port);
        d->peers[d->n_peers++] = (Peer){xstrdup(name), url};
        log_info("Found the peer %s.", url);
    }
    pthread_mutex_unlock(&d->mutex);
}

static void on_resolved(AvahiServiceResolver *resolver, AvahiIfIndex interface, _unused_ AvahiProtocol protocol,
                        AvahiResolverEvent event, const char *name, _unused_ const char *type,
                        _unused_ const char *domain, _unused_ const char *host, const AvahiAddress *address,
                        uint16_t port, _unused_ AvahiStringList *text, _unused_ AvahiLookupResultFlags flags,
                        void *userdata) {
    if (event == AVAHI_RESOLVER_FOUND)
        remember(userdata, name, address, interface, port);
    avahi_service_resolver_free(resolver);
}

static void on_service(AvahiServiceBrowser *browser, AvahiIfIndex interface, AvahiProtocol protocol,
                       AvahiBrowserEvent event, const char *name, const char *type, const char *domain,
                       _unused_ AvahiLookupResultFlags flags, void *userdata) {
    Discovery *d = userdata;

    if (event == AVAHI_BROWSER_NEW && !streq(name, d->name))
        avahi_service_resolver_new(avahi_service_browser_get_client(browser), interface, protocol, name, type, domain,
                                   protocol, 0, on_resolved, d);
    else if (event == AVAHI_BROWSER_REMOVE)
        forget(d, name);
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
        forget(d, NULL);
        avahi_client_free(TAKE_PTR(d->client));
        d->browser = NULL;
        d->group = NULL;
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

Discovery *discovery_new(uint16_t port, bool ipv6) {
    AvahiThreadedPoll *poll = avahi_threaded_poll_new();

    if (!poll)
        return NULL;

    /* A random name needs no handling of collisions, even among devices that share a host name. */
    Discovery *d = NEW(Discovery, 1);
    *d = (Discovery){.port = port,
                     .protocol = ipv6 ? AVAHI_PROTO_UNSPEC : AVAHI_PROTO_INET,
                     .name = xasprintf("update-engine-%08x%08x", arc4random(), arc4random()),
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
    if (d->client)
        avahi_client_free(d->client);
    avahi_threaded_poll_free(d->poll);
    forget(d, NULL);
    free(d->name);
    free(d);
}

void discovery_add_peers(Discovery *d, char ***list) {
    pthread_mutex_lock(&d->mutex);
    /* From a random one, so that a site's devices do not all lean on the same peer. */
    size_t first = arc4random_uniform(PEERS_MAX);
    for (size_t i = 0; i < d->n_peers; i++)
        strv_add(list, d->peers[(first + i) % d->n_peers].url);
    pthread_mutex_unlock(&d->mutex);
}
