/* All that a network child can send, through the real receivers. Only the process is replaced: by a socket that holds
 * the input. The first byte picks the receiver, and the rest is the reads, each after its size in two bytes. */
#include <assert.h>
#include <fcntl.h>
#include <gnutls/x509.h>
#include <sys/mman.h>
#include <sys/socket.h>
#include <unistd.h>

#include "base/fileio.h"
#include "fetch/fetcher.h"
#include "fetch/url.h"
#include "fleet/confined-reply.h"
#include "fleet/request.h"
#include "fuzz.h"
#include "net/probe.h"
#include "net/process.h"
#include "share/confined.h"

#define READ_SIZE 100

static const uint8_t *input;
static size_t input_size;
static bool reaped;

int net_process_start(_unused_ const Config *config, _unused_ NetRole role, _unused_ int pass_fd, NetProcess *ret,
                      _unused_ Error *error) {
    int messages[2], others[2];

    if (socketpair(AF_UNIX, SOCK_SEQPACKET | SOCK_NONBLOCK, 0, messages) < 0 ||
        socketpair(AF_UNIX, SOCK_STREAM | SOCK_NONBLOCK, 0, others) < 0)
        abort();
    for (size_t size; input_size > 2; input += 2 + size, input_size -= 2 + size) {
        size = MIN((size_t) read_le(input, 2), input_size - 2);
        send(messages[1], input + 2, size, 0);
    }
    close(messages[1]);
    /* What the parent sends comes back as the child's log. */
    *ret = (NetProcess){1, others[0], messages[0], others[1]};
    reaped = false;
    return 0;
}

int net_process_reap(_unused_ NetProcess *p) {
    reaped = true;
    return 0;
}

static const Config *make_config(void) {
    static Config *config;
    gnutls_x509_privkey_t key;
    gnutls_datum_t pem;
    Error error;

    if (config)
        return config;

    int fd = memfd_create("key", 0);
    _cleanup_free_ char *text = xasprintf("[Network]\nUser=nobody\nClientCertificate=/proc/self/fd/%d\n", fd);
    if (gnutls_x509_privkey_init(&key) < 0 || gnutls_x509_privkey_generate(key, GNUTLS_PK_ECDSA, 256, 0) < 0 ||
        gnutls_x509_privkey_export2(key, GNUTLS_X509_FMT_PEM, &pem) < 0 || write_full(fd, pem.data, pem.size) < 0 ||
        config_parse("/engine.conf", text, &config, &error) < 0)
        abort();
    gnutls_free(pem.data);
    gnutls_x509_privkey_deinit(key);
    return config;
}

static void check_error(const Error *error) {
    assert(error->code == ERROR_TRANSFER && error->errnum == 0 && text_is_printable(error->message));
    assert(text_is_printable(strempty(error->advice)));
}

static void on_read(void *userdata, size_t got, const Error *error) {
    assert(got <= READ_SIZE);
    if (error)
        check_error(error);
    *(int *) userdata = got == READ_SIZE ? 1 : -1;
}

static void on_certificate(_unused_ void *userdata, const char *origin, const char *fingerprint) {
    assert(text_is_printable(origin) && !strpbrk(origin, "= ") && strlen(fingerprint) == 64);
}

static void try_fetcher(sd_event *event, const Config *config, const char *peer_header) {
    const FetchOptions options = {.config = config, .peer_header = peer_header, .on_certificate = on_certificate};
    Fetcher *f = fetcher_new(event, "https://server.invalid/", -1, &options);
    _cleanup_free_ uint8_t *data = xmalloc(READ_SIZE);

    for (int outcome = 1; outcome > 0;) {
        outcome = 0;
        fetcher_read(f, 0, data, READ_SIZE, 0, on_read, &outcome);
        while (outcome == 0)
            loop_check(sd_event_run(event, UINT64_MAX));
    }
    fetcher_free(f);
}

static bool look(_unused_ void *userdata, const Digest *id, _unused_ uint64_t offset, uint64_t ticket, Offer *ret) {
    ret->may_wait = ticket > 0;
    return id->bytes[0];
}

static void read_bytes(_unused_ void *userdata, _unused_ const Digest *id, _unused_ uint64_t offset, void *data,
                       size_t size, JobDone done, void *done_userdata) {
    assert(size <= OFFER_READ_MAX);
    memset(data, 0, size);
    done(done_userdata, NULL);
}

static void try_server(sd_event *event, const Config *config) {
    ConfinedServer *s = confined_server_new(event, config, (Offers){look, read_bytes, NULL}, memfd_create("socket", 0));

    confined_server_ping(s);
    while (!reaped) {
        loop_check(sd_event_run(event, UINT64_MAX));
        confined_server_wake(s);
    }
    confined_server_stop(s);
    confined_server_free(s);
}

static void try_discovery(sd_event *event, const Config *config) {
    ConfinedDiscovery *d = confined_discovery_new(event, config, 1, false);

    while (!reaped) {
        _cleanup_(strv_freep) char **peers = NULL;

        loop_check(sd_event_run(event, UINT64_MAX));
        confined_discovery_add_peers(d, &peers);
        for (char **url = peers; url && *url; url++)
            assert(url_is_http(*url) && !strpbrk(*url + strlen("http://"), "/?#@ "));
    }
    confined_discovery_free(d);
}

static int try_call(const Config *config, unsigned kind, Error *error) {
    _cleanup_(hawkbit_action_done) HawkbitAction action = {0};
    _cleanup_(hawkbit_base_done) HawkbitBase base = {0};
    _cleanup_(omaha_reply_done) OmahaReply omaha = {0};
    _cleanup_(net_probe_done) NetProbe probe = {0};
    _cleanup_(buffer_done) Buffer reply = {0};
    _cleanup_free_ char *id = NULL;

    buffer_printf(&reply, "?");
    switch (kind) {
    case 0:
        return request_send(&(Server){.config = config}, &(Request){.url = "https://server.invalid/"}, &reply, error);
    case 1:
        return confined_read_base(config, &reply, &base, error);
    case 2:
        if (confined_read_action(config, &reply, LINK_DEPLOYMENT, &action, error) < 0)
            return -1;
        assert(hawkbit_is_id(action.order.id) && action.order.kind != ORDER_CANCEL);
        for (char **url = action.order.urls; url && *url; url++)
            assert(url_is_http(*url) && text_is_printable(*url));
        return 0;
    case 3:
        return confined_read_cancel(config, &reply, &action.order, &id, error);
    case 4:
        error_set(error, ERROR_TRANSFER, "refused");
        confined_read_refusal(config, &reply, error);
        return -1;
    case 5:
        return confined_read_omaha(config, &reply, &omaha, error);
    default:
        return net_probe(config, NULL, &probe, error);
    }
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size) {
    _cleanup_(sd_event_unrefp) sd_event *event = NULL;
    const Config *config = make_config();
    Error error;

    if (size == 0)
        return 0;

    unsigned receiver = data[0] % 11u;
    input = data + 1;
    input_size = size - 1;
    loop_check(sd_event_new(&event));
    if (receiver < 2)
        try_fetcher(event, config, receiver == 1 ? "Peer: 1" : NULL);
    else if (receiver == 2)
        try_server(event, config);
    else if (receiver == 3)
        try_discovery(event, config);
    else if (try_call(config, receiver - 4, &error) < 0)
        check_error(&error);
    return 0;
}
