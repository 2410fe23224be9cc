#include "payload/envelope.h"

#include <errno.h>
#include <nettle/memops.h>
#include <nettle/nist-keywrap.h>
#include <sys/prctl.h>

#include "payload/bounds.h"
#include "payload/kem.h"

#define SCHEME 1
#define WRAP_INFO "update-engine wrap"
#define FINGERPRINT_SIZE 8
#define DESCRIBED_MAX 4

enum {
    /* The envelope starts with the scheme and the commitment. */
    AT_COMMITMENT = 1,
    HEAD_SIZE = AT_COMMITMENT + sizeof(Digest),
    /* An entry is the ID, the size of the encapsulation, that, and the wrapped key. */
    AT_SIZE = sizeof(Digest),
    AT_ENCAPSULATION = AT_SIZE + 2,
    WRAPPED_SIZE = SECRET_SIZE + 8,
};

/* RFC 3394's default. */
static const uint8_t wrap_iv[8] = {0xa6, 0xa6, 0xa6, 0xa6, 0xa6, 0xa6, 0xa6, 0xa6};

int recipient_id(gnutls_pubkey_t key, Digest *ret, Error *error) {
    gnutls_datum_t der;
    int r = gnutls_pubkey_export2(key, GNUTLS_X509_FMT_DER, &der);

    if (r < 0)
        return error_advise(error, ERROR_KEYS, "copy it again", "the key is damaged (%s)", gnutls_strerror_name(r));
    *ret = sha256_of(der.data, der.size);
    gnutls_free(der.data);
    return 0;
}

Label recipient_fingerprint(const Digest *id) {
    return format_hex(id->bytes, FINGERPRINT_SIZE);
}

bool envelope_next(const Buffer *envelope, size_t *at, Recipient *ret) {
    size_t start = MAX(*at, HEAD_SIZE);

    if (envelope->size < start + AT_ENCAPSULATION)
        return false;

    const uint8_t *entry = envelope->data + start;
    size_t size = (size_t) read_be(entry + AT_SIZE, AT_ENCAPSULATION - AT_SIZE);
    if (envelope->size - start - AT_ENCAPSULATION < size + WRAPPED_SIZE)
        return false;
    *ret = (Recipient){.encapsulation = entry + AT_ENCAPSULATION,
                       .encapsulation_size = size,
                       .wrapped = entry + AT_ENCAPSULATION + size};
    memcpy(ret->id.bytes, entry, sizeof(Digest));
    *at = start + AT_ENCAPSULATION + size + WRAPPED_SIZE;
    return true;
}

size_t envelope_count(const Buffer *envelope) {
    size_t n = 0, at = 0;

    for (Recipient r; envelope_next(envelope, &at, &r);)
        n++;
    return n;
}

int envelope_check(const uint8_t *data, size_t size, Error *error) {
    const Buffer envelope = {.data = (uint8_t *) data, .size = size};
    size_t n = 0, at = 0;

    if (size > 0 && data[0] != SCHEME)
        return error_advise(error, ERROR_MANIFEST, "install a newer engine first",
                            "the payload is encrypted by scheme %u, which is unknown here", data[0]);
    for (Recipient r; envelope_next(&envelope, &at, &r);)
        n++;
    if (n == 0 || at != size)
        return error_set(error, ERROR_MANIFEST, "the manifest's list of recipients is empty or cut short");
    if (n > RECIPIENTS_MAX)
        return error_set(error, ERROR_MANIFEST, "the manifest has more than the limit of %d recipients",
                         RECIPIENTS_MAX);
    return 0;
}

static void aes_wipe(struct aes256_ctx *aes) {
    explicit_bzero(aes, sizeof(*aes));
}

/* It depends on the whole entry before the wrapped key, so no part of that can be exchanged. */
static void derive_wrapping_key(const KemValue *secret, const uint8_t *entry, size_t size, Secret *ret) {
    _cleanup_(buffer_done) Buffer info = {0};
    Digest digest = sha256_of(entry, size);

    buffer_append(&info, WRAP_INFO, strlen(WRAP_INFO));
    buffer_append(&info, digest.bytes, sizeof(Digest));
    secret_derive(secret->bytes, secret->size, info.data, info.size, ret->bytes);
}

void envelope_begin(Buffer *envelope, const Secret *content_key) {
    Digest commitment = cipher_commitment(content_key);

    *buffer_extend(envelope, 1) = SCHEME;
    buffer_append(envelope, commitment.bytes, sizeof(Digest));
}

int envelope_add(Buffer *envelope, const Secret *content_key, gnutls_pubkey_t key, Error *error) {
    _cleanup_(kem_value_wipe) KemValue secret = {0};
    _cleanup_(secret_wipe) Secret wrapping_key = {0};
    _cleanup_(aes_wipe) struct aes256_ctx aes = {0};
    KemValue encapsulation;
    Digest id;

    if (recipient_id(key, &id, error) < 0 || kem_encapsulate(key, &encapsulation, &secret, error) < 0)
        return -1;

    size_t size = AT_ENCAPSULATION + encapsulation.size;
    uint8_t *entry = buffer_extend(envelope, size + WRAPPED_SIZE);
    memcpy(entry, id.bytes, sizeof(Digest));
    write_be(entry + AT_SIZE, AT_ENCAPSULATION - AT_SIZE, encapsulation.size);
    memcpy(entry + AT_ENCAPSULATION, encapsulation.bytes, encapsulation.size);

    derive_wrapping_key(&secret, entry, size, &wrapping_key);
    aes256_set_encrypt_key(&aes, wrapping_key.bytes);
    aes256_keywrap(&aes, wrap_iv, WRAPPED_SIZE, entry + size, content_key->bytes);
    return 0;
}

static int open_entry(const Buffer *envelope, const Recipient *r, const PrivateKey *key, Secret *ret, Error *error) {
    _cleanup_(kem_value_wipe) KemValue secret = {0};
    _cleanup_(secret_wipe) Secret wrapping_key = {0}, content_key = {0};
    _cleanup_(aes_wipe) struct aes256_ctx aes = {0};

    /* For good: copies of the key, and what it decrypts, may stay in freed memory. */
    if (prctl(PR_SET_DUMPABLE, 0L, 0L, 0L, 0L) < 0)
        return error_errno(error, ERROR_KEYS, errno, "cannot turn off core dumps");
    if (kem_decapsulate(key, r->encapsulation, r->encapsulation_size, &secret, error) < 0)
        return -1;
    derive_wrapping_key(&secret, r->encapsulation - AT_ENCAPSULATION, AT_ENCAPSULATION + r->encapsulation_size,
                        &wrapping_key);
    aes256_set_decrypt_key(&aes, wrapping_key.bytes);
    if (!aes256_keyunwrap(&aes, wrap_iv, SECRET_SIZE, content_key.bytes, r->wrapped))
        return error_advise(error, ERROR_MANIFEST,
                            "test the key with 'update-enginectl check', and if it is good make the payload again",
                            "it does not open the payload's entry for it");

    /* Or two recipients could be given different keys, and so different images, under one signature. */
    Digest commitment = cipher_commitment(&content_key);
    if (!memeql_sec(commitment.bytes, envelope->data + AT_COMMITMENT, sizeof(Digest)))
        return error_set(error, ERROR_MANIFEST, "the payload's entry for it holds another payload's content key");
    *ret = content_key;
    return 0;
}

int envelope_open(const Buffer *envelope, const PrivateKey *key, Secret *ret_content_key, Error *error) {
    size_t at = 0;
    Digest id;

    if (recipient_id(key->public_key, &id, error) < 0)
        return -1;
    for (Recipient r; envelope_next(envelope, &at, &r);)
        if (digest_equal(&r.id, &id))
            return open_entry(envelope, &r, key, ret_content_key, error) < 0
                       ? error_prefix(error, "decryption key %s", recipient_fingerprint(&id).s)
                       : 0;

    _cleanup_free_ char *recipients = envelope_describe(envelope);
    return error_advise(
        error, ERROR_INCOMPATIBLE, "use one of those, or have this one added with 'update-payload add-recipients'",
        "the payload is encrypted to %s, and not to the decryption key %s", recipients, recipient_fingerprint(&id).s);
}

char *envelope_describe(const Buffer *envelope) {
    size_t n = envelope_count(envelope), at = 0;
    Buffer text = {0};
    Recipient r;

    buffer_printf(&text, n == 1 ? "key" : "keys");
    for (size_t i = 0; i < DESCRIBED_MAX && envelope_next(envelope, &at, &r); i++)
        buffer_printf(&text, "%s %s", i > 0 ? "," : "", recipient_fingerprint(&r.id).s);
    if (n > DESCRIBED_MAX)
        buffer_printf(&text, " and %zu more", n - DESCRIBED_MAX);
    return buffer_take(&text);
}

int manifest_unlock(Manifest *m, const PrivateKey *key, Error *error) {
    _cleanup_(secret_wipe) Secret content_key = {0};

    if (envelope_open(&m->envelope, key, &content_key, error) < 0)
        return -1;
    m->cipher = cipher_new(&content_key);
    cipher_apply_to_manifest(m->cipher, m);
    return 0;
}
