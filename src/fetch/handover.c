#include "fetch/handover.h"

#include <errno.h>
#include <gnutls/abstract.h>
#include <gnutls/crypto.h>
#include <gnutls/urls.h>
#include <sys/mman.h>
#include <unistd.h>

#include "base/fileio.h"
#include "fetch/tls.h"
#include "net/parent.h"

#define KEY_URL "parent:"
#define DIGEST_SIZE_MAX 64

enum {
    FILE_AUTHORITIES,
    FILE_CHAIN,
    FILE_KEY,
    N_FILES,
};

static const char *const proxy_variables[] = {"http_proxy", "https_proxy", "HTTPS_PROXY", "all_proxy", "ALL_PROXY"};

static struct {
    Config config;
    int fds[N_FILES];
    char *paths[N_FILES];
    int key_algorithm, key_bits;
} child;

void handover_put(Buffer *setup, const FetchOptions *o) {
    const Config *c = o->config;

    put_string(setup, o->authorization);
    put_string(setup, o->user_agent);
    put_string(setup, o->proxy);
    put_string(setup, o->peer_header);
    put_number(setup, c->network.connect_timeout);
    put_number(setup, c->network.stall_timeout);
    put_number(setup, c->network.retries);
    put_number(setup, c->network.retry_delay);
    put_number(setup, c->sharing.peer_timeout);
    put_number(setup, c->network.ca_bundle != NULL);
    put_number(setup, c->network.client_certificate && !o->peer_header);
    for (size_t i = 0; i < ELEMENTSOF(proxy_variables); i++)
        put_string(setup, o->peer_header ? NULL : getenv(proxy_variables[i]));
}

static void refresh_files(_unused_ void *userdata) {
    Message m = parent_ask(MESSAGE_ASK_CREDENTIALS, NULL);

    for (int i = 0; i < N_FILES; i++) {
        size_t size;
        const uint8_t *data = take_bytes(&m, SIZE_MAX, &size);

        if (ftruncate(child.fds[i], 0) < 0 || pwrite_full(child.fds[i], data, size, 0) < 0)
            abort();
    }
    child.key_algorithm = (int) take_number(&m, INT_MAX);
    child.key_bits = (int) take_number(&m, INT_MAX);
}

static const uint8_t *ask_signature(gnutls_sign_algorithm_t algorithm, const void *data, size_t size,
                                    size_t *ret_size) {
    _cleanup_(buffer_done) Buffer question = {0};

    put_number(&question, algorithm);
    put_bytes(&question, data, size);

    Message m = parent_ask(MESSAGE_ASK_SIGNATURE, &question);
    return take_bytes(&m, SIZE_MAX, ret_size);
}

static int key_on_sign(_unused_ gnutls_privkey_t key, gnutls_sign_algorithm_t algorithm, _unused_ void *userdata,
                       _unused_ unsigned flags, const gnutls_datum_t *data, gnutls_datum_t *ret) {
    uint8_t bytes[DIGEST_SIZE_MAX];
    gnutls_datum_t digest = {bytes, sizeof(bytes)};
    gnutls_digest_algorithm_t hash;
    size_t size;

    /* For PKCS#1, GnuTLS has wrapped the digest already. The parent takes only a bare one. */
    if (algorithm == GNUTLS_SIGN_RSA_RAW && gnutls_decode_ber_digest_info(data, &hash, bytes, &digest.size) == 0) {
        algorithm = gnutls_pk_to_sign(GNUTLS_PK_RSA, hash);
        data = &digest;
    }

    const uint8_t *signature = ask_signature(algorithm, data->data, data->size, &size);
    if (size == 0 || !(ret->data = gnutls_malloc(size)))
        return GNUTLS_E_PK_SIGN_FAILED;
    memcpy(ret->data, signature, size);
    ret->size = (unsigned) size;
    return 0;
}

static int key_on_info(_unused_ gnutls_privkey_t key, unsigned flags, _unused_ void *userdata) {
    gnutls_sign_algorithm_t algorithm = GNUTLS_FLAGS_TO_SIGN_ALGO(flags);
    size_t size = 1;

    if (flags & GNUTLS_PRIVKEY_INFO_PK_ALGO)
        return child.key_algorithm;
    if (flags & GNUTLS_PRIVKEY_INFO_PK_ALGO_BITS)
        return child.key_bits;
    if (!(flags & GNUTLS_PRIVKEY_INFO_HAVE_SIGN_ALGO))
        return 0;
    /* Some tokens cannot do PSS, and only trying tells. */
    if (gnutls_sign_get_pk_algorithm(algorithm) == GNUTLS_PK_RSA_PSS)
        ask_signature(algorithm, (uint8_t[DIGEST_SIZE_MAX]){0},
                      gnutls_hash_get_len(gnutls_sign_get_hash_algorithm(algorithm)), &size);
    return size > 0;
}

static int key_on_import(gnutls_privkey_t key, _unused_ const char *url, _unused_ unsigned flags) {
    if (child.key_algorithm == GNUTLS_PK_UNKNOWN)
        return GNUTLS_E_REQUESTED_DATA_NOT_AVAILABLE;
    return gnutls_privkey_import_ext4(key, NULL, key_on_sign, key_on_sign, NULL, NULL, key_on_info, 0);
}

int handover_prepare(Error *error) {
    static const gnutls_custom_url_st url = {
        .name = KEY_URL, .name_size = sizeof(KEY_URL) - 1, .import_key = key_on_import};

    /* By path, since curl takes no certificate or key from memory where it uses GnuTLS. */
    for (int i = 0; i < N_FILES; i++) {
        child.fds[i] = memfd_create("credentials", MFD_CLOEXEC);
        if (child.fds[i] < 0)
            return error_errno(error, ERROR_GENERIC, errno, "cannot make a file in memory");
        child.paths[i] = xasprintf("/proc/self/fd/%d", child.fds[i]);
    }
    return gnutls_register_custom_url(&url) < 0 ? error_set(error, ERROR_GENERIC, "GnuTLS takes no key of ours") : 0;
}

FetchOptions handover_take(Message *setup) {
    Config *c = &child.config;
    FetchOptions o = {.config = c};

    o.authorization = take_string(setup, PARENT_STRING_MAX);
    o.user_agent = take_string(setup, PARENT_STRING_MAX);
    o.proxy = take_string(setup, PARENT_STRING_MAX);
    o.peer_header = take_string(setup, PARENT_STRING_MAX);
    c->network.connect_timeout = take_number(setup, UINT64_MAX);
    c->network.stall_timeout = take_number(setup, UINT64_MAX);
    c->network.retries = take_number(setup, UINT64_MAX);
    c->network.retry_delay = take_number(setup, UINT64_MAX);
    c->sharing.peer_timeout = take_number(setup, UINT64_MAX);
    if (take_number(setup, 1))
        c->network.ca_bundle = child.paths[FILE_AUTHORITIES];
    if (take_number(setup, 1)) {
        c->network.client_certificate = child.paths[FILE_CHAIN];
        c->network.client_key = tls_uses_gnutls() ? KEY_URL : child.paths[FILE_KEY];
    }
    if (c->network.ca_bundle || c->network.client_certificate)
        o.on_connecting = refresh_files;

    for (size_t i = 0; i < ELEMENTSOF(proxy_variables); i++) {
        const char *value = take_string(setup, PARENT_STRING_MAX);
        if (value)
            setenv(proxy_variables[i], value, 1);
    }
    return o;
}
