#include "share/confined.h"

#include <bsd/stdlib.h>

#include "base/fileio.h"
#include "net/keeper.h"
#include "share/discovery.h"
#include "share/listen.h"

#define PEER_URL_MAX 80

struct ConfinedServer {
    Keeper keeper;
    Offers offers;
    int listen_fd;
    bool waits;            /* it has looked at an entry since it was last woken */
    bool reading, unheard; /* the latter if the child that asked is gone */
    size_t size;
    uint8_t chunk[OFFER_READ_MAX];
};

struct ConfinedDiscovery {
    Keeper keeper;
    char **peers;
};

static void server_on_read(void *userdata, const Error *error) {
    _cleanup_(buffer_done) Buffer answer = {0};
    ConfinedServer *s = userdata;

    put_bytes(&answer, s->chunk, error ? 0 : s->size);
    if (!s->unheard)
        netchild_send(s->keeper.child, MESSAGE_ANSWER, &answer);
    s->reading = s->unheard = false;
}

static void answer_offer(ConfinedServer *s, const Digest *id, uint64_t offset, uint64_t ticket) {
    _cleanup_(buffer_done) Buffer answer = {0};
    Offer offer = {0};

    put_number(&answer, s->offers.look(s->offers.userdata, id, offset, ticket, &offer));
    put_number(&answer, offer.size);
    put_number(&answer, offer.available);
    put_number(&answer, offer.next_hole);
    put_number(&answer, offer.may_wait);
    s->waits |= offer.may_wait && offer.available <= offset;
    netchild_send(s->keeper.child, MESSAGE_ANSWER, &answer);
}

static bool server_on_message(void *userdata, Message *m) {
    ConfinedServer *s = userdata;
    size_t id_size;
    const uint8_t *id_bytes = take_bytes(m, sizeof(Digest), &id_size);
    uint64_t offset = take_number(m, UINT64_MAX);
    uint64_t number = take_number(m, m->type == MESSAGE_ASK_BYTES ? OFFER_READ_MAX : UINT64_MAX);
    Digest id;

    if (!message_end(m) || id_size != sizeof(id) || s->reading)
        return false;
    memcpy(&id, id_bytes, sizeof(id));
    if (m->type == MESSAGE_ASK_OFFER)
        answer_offer(s, &id, offset, number);
    else if (m->type == MESSAGE_ASK_BYTES) {
        s->reading = true;
        s->size = (size_t) number;
        s->offers.read(s->offers.userdata, &id, offset, s->chunk, s->size, server_on_read, s);
    } else
        return false;
    return true;
}

static int server_get_fd(void *userdata, Error *error) {
    ConfinedServer *s = userdata;
    uint16_t port;

    if (s->listen_fd < 0)
        s->listen_fd = listen_on(s->keeper.spec.config->sharing.listen, &port, error);
    return s->listen_fd;
}

static void forget_child(ConfinedServer *s) {
    s->unheard = s->reading;
    s->waits = false;
    closep(&s->listen_fd);
}

/* It may have shut its socket down, or set options. Listening again at once keeps the port, and lets peers queue. */
static void server_on_end(void *userdata, _unused_ const Error *error) {
    Error ignored;

    forget_child(userdata);
    server_get_fd(userdata, &ignored);
}

ConfinedServer *confined_server_new(sd_event *event, const Config *config, Offers offers, int listen_fd) {
    ConfinedServer *s = NEW(ConfinedServer, 1);
    Buffer setup = {0};

    s->offers = offers;
    s->listen_fd = listen_fd;
    put_number(&setup, config->sharing.max_connections);
    keeper_start(&s->keeper, event, &(NetChildSpec){config, NET_SERVE, 0, server_on_message, server_on_end, s},
                 server_get_fd, &setup);
    return s;
}

void confined_server_wake(ConfinedServer *s) {
    if (s->waits)
        netchild_send(s->keeper.child, MESSAGE_WAKE, NULL);
    s->waits = false;
}

void confined_server_ping(ConfinedServer *s) {
    keeper_ping(&s->keeper);
}

void confined_server_stop(ConfinedServer *s) {
    keeper_stop(&s->keeper);
    forget_child(s);
}

void confined_server_free(ConfinedServer *s) {
    free(s);
}

/* An address and a port, as anyone on the LAN may announce them: no name, path or other scheme. */
static bool is_peer_url(const char *url) {
    const char *rest = startswith(url, "http://");

    if (!rest)
        return false;
    if (*rest == '[') {
        rest += 1 + strspn(rest + 1, "0123456789abcdef:.%");
        rest = startswith(rest, "]:");
    } else
        rest = startswith(rest + strspn(rest, "0123456789."), ":");
    return !isempty(rest) && !rest[strspn(rest, "0123456789")];
}

static bool discovery_on_message(void *userdata, Message *m) {
    _cleanup_(strv_freep) char **peers = take_strings(m, PEERS_MAX, PEER_URL_MAX);
    ConfinedDiscovery *d = userdata;

    if (m->type != MESSAGE_PEERS || !message_end(m))
        return false;
    for (char **url = peers; url && *url; url++)
        if (!is_peer_url(*url))
            return false;
    strv_free(d->peers);
    d->peers = TAKE_PTR(peers);
    return true;
}

static void discovery_on_end(void *userdata, _unused_ const Error *error) {
    strv_free(TAKE_PTR(((ConfinedDiscovery *) userdata)->peers));
}

ConfinedDiscovery *confined_discovery_new(sd_event *event, const Config *config, uint16_t port, bool ipv6) {
    ConfinedDiscovery *d = NEW(ConfinedDiscovery, 1);
    Buffer setup = {0};

    put_number(&setup, port);
    put_number(&setup, ipv6);
    keeper_start(&d->keeper, event, &(NetChildSpec){config, NET_DISCOVER, 0, discovery_on_message, discovery_on_end, d},
                 NULL, &setup);
    return d;
}

void confined_discovery_free(ConfinedDiscovery *d) {
    keeper_stop(&d->keeper);
    strv_free(d->peers);
    free(d);
}

void confined_discovery_add_peers(ConfinedDiscovery *d, char ***list) {
    size_t n = strv_length(d->peers), first = arc4random_uniform((uint32_t) n);

    for (size_t i = 0; i < n; i++)
        strv_add(list, d->peers[(first + i) % n]);
    keeper_ping(&d->keeper);
}
