/* An encrypted payload's list of recipients, and what a private key is given from it. */
#include <assert.h>

#include "fuzz.h"

#include "payload/envelope.h"

typedef struct Holder {
    gnutls_pk_algorithm_t algorithm;
    unsigned bits;
    PrivateKey key;
    Buffer envelope; /* a good one, for this key alone */
} Holder;

static const Secret content_key = {{1, 2, 3}};

static void holder_init(Holder *h) {
    Error error;

    envelope_begin(&h->envelope, &content_key);
    if (gnutls_privkey_init(&h->key.private_key) < 0 || gnutls_pubkey_init(&h->key.public_key) < 0 ||
        gnutls_privkey_generate(h->key.private_key, h->algorithm, h->bits, 0) < 0 ||
        gnutls_pubkey_import_privkey(h->key.public_key, h->key.private_key, 0, 0) < 0 ||
        envelope_add(&h->envelope, &content_key, h->key.public_key, &error) < 0)
        abort();
}

static bool opens(const Holder *h, const uint8_t *data, size_t size) {
    const Buffer envelope = {.data = (uint8_t *) data, .size = size};
    Secret found;
    Error error;

    if (envelope_check(data, size, &error) < 0 || envelope_open(&envelope, &h->key, &found, &error) < 0)
        return false;
    assert(memcmp(&found, &content_key, sizeof(found)) == 0);
    return true;
}

/* The first byte picks a key. The rest is an envelope, and then the changes to make to that key's good one. */
int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size) {
    static Holder holders[] = {{.algorithm = GNUTLS_PK_ECDSA, .bits = 256},
                               {.algorithm = GNUTLS_PK_ECDSA, .bits = 384},
                               {.algorithm = GNUTLS_PK_RSA, .bits = 2048}};

    if (size < 2)
        return 0;

    Holder *h = &holders[*data++ % ELEMENTSOF(holders)];
    if (!h->key.private_key)
        holder_init(h);
    opens(h, data, --size);

    _cleanup_free_ uint8_t *changed = xmemdup(data, size);
    for (size_t i = 0; i < MIN(size, h->envelope.size); i++)
        changed[i] ^= h->envelope.data[i];

    bool opened = opens(h, changed, size), intact = size >= h->envelope.size && memory_is_zero(data, h->envelope.size);
    assert(!opened || intact);
    assert(opened || !intact || size > h->envelope.size);
    return 0;
}
