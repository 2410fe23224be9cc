#include "share/relay.h"

#include "build-config.h"
#include "net/parent.h"
#include "share/discovery.h"
#include "share/server.h"

#if HAVE_MICROHTTPD
static Message ask(MessageType type, const Digest *id, uint64_t offset, uint64_t number) {
    _cleanup_(buffer_done) Buffer question = {0};

    put_bytes(&question, id, sizeof(*id));
    put_number(&question, offset);
    put_number(&question, number);
    return parent_ask(type, &question);
}

static bool look(_unused_ void *userdata, const Digest *id, uint64_t offset, uint64_t ticket, Offer *ret) {
    Message m = ask(MESSAGE_ASK_OFFER, id, offset, ticket);
    bool found = take_number(&m, 1);

    ret->size = take_number(&m, UINT64_MAX);
    ret->available = take_number(&m, UINT64_MAX);
    ret->next_hole = take_number(&m, UINT64_MAX);
    ret->may_wait = take_number(&m, 1);
    return found;
}

static void read_bytes(_unused_ void *userdata, const Digest *id, uint64_t offset, void *data, size_t size,
                       JobDone done, void *done_userdata) {
    static const Error lacking = {.code = ERROR_GENERIC, .message = "the daemon lacks these bytes"};
    Message m = ask(MESSAGE_ASK_BYTES, id, offset, size);
    size_t got;
    const uint8_t *bytes = take_bytes(&m, size, &got);

    if (got > 0)
        memcpy(data, bytes, got);
    done(done_userdata, got == size ? NULL : &lacking);
}

static void on_wake(void *userdata, _unused_ Message *m) {
    server_wake(userdata);
}

int relay_serve(sd_event *event, Message *setup, Error *error) {
    uint64_t max_streams = take_number(setup, UINT64_MAX);
    Server *server;

    if (server_new(event, (Offers){look, read_bytes, NULL}, NET_PASSED_FD, max_streams, &server, error) < 0)
        return -1;
    parent_serve(event, on_wake, server);
}
#endif

#if HAVE_AVAHI
static void on_peers_changed(Discovery *d) {
    _cleanup_(strv_freep) char **peers = NULL;
    _cleanup_(buffer_done) Buffer body = {0};

    discovery_add_peers(d, &peers);
    put_strings(&body, peers);
    parent_send(MESSAGE_PEERS, &body);
}

int relay_discover(sd_event *event, Message *setup, Error *error) {
    uint16_t port = (uint16_t) take_number(setup, UINT16_MAX);

    if (!discovery_new(port, take_number(setup, 1), on_peers_changed))
        return error_set(error, ERROR_GENERIC, "Avahi's client does not start");
    parent_serve(event, NULL, NULL);
}
#endif
