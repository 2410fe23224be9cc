#include "payload/cipher.h"

#include <gnutls/crypto.h>
#include <nettle/aes.h>
#include <nettle/ctr.h>

#include "base/log.h"
#include "payload/index.h"

#define CIPHER_INFO "update-engine cipher"
#define COMMITMENT_INFO "update-engine commitment"

/* A counter block is a kind, a number that is unique within that kind, and the count of blocks, all big-endian. So no
 * two things share a key stream: 32 bits count through 64 GiB, far beyond the limit of any of them. */
enum {
    AT_NUMBER = 4,
    AT_COUNT = AT_NUMBER + 8,
};

typedef enum Kind {
    KIND_DATA,        /* by its offset */
    KIND_SOURCE_HASH, /* by its operation, counted through all partitions */
    KIND_INDEX_HASH,  /* likewise */
    KIND_INDEX_KEY,   /* likewise */
    KIND_SAMPLE,
    KIND_SAMPLE_HASH, /* by its compressor */
    KIND_STRIPE_HASH, /* by its partition */
} Kind;

struct Cipher {
    struct aes256_ctx aes;
};

/* With these arguments GnuTLS fails only if it is itself broken, and then no key may come of it. */
static void require(int r) {
    if (r >= 0)
        return;
    log_error("GnuTLS cannot make a key: %s", gnutls_strerror(r));
    abort();
}

void secret_wipe(Secret *s) {
    explicit_bzero(s, sizeof(*s));
}

void secret_random(_unused_ void *unused, size_t size, uint8_t *ret) {
    require(gnutls_rnd(GNUTLS_RND_KEY, ret, size));
}

void secret_derive(const uint8_t *input, size_t input_size, const void *info, size_t info_size,
                   uint8_t ret[SECRET_SIZE]) {
    _cleanup_(secret_wipe) Secret extracted = {0};
    Secret salt = {0};

    require(gnutls_hkdf_extract(GNUTLS_MAC_SHA256, &(gnutls_datum_t){(uint8_t *) input, (unsigned) input_size},
                                &(gnutls_datum_t){salt.bytes, SECRET_SIZE}, extracted.bytes));
    require(gnutls_hkdf_expand(GNUTLS_MAC_SHA256, &(gnutls_datum_t){extracted.bytes, SECRET_SIZE},
                               &(gnutls_datum_t){(uint8_t *) info, (unsigned) info_size}, ret, SECRET_SIZE));
}

Cipher *cipher_new(const Secret *content_key) {
    _cleanup_(secret_wipe) Secret key = {0};
    Cipher *c = NEW(Cipher, 1);

    secret_derive(content_key->bytes, SECRET_SIZE, CIPHER_INFO, strlen(CIPHER_INFO), key.bytes);
    aes256_set_encrypt_key(&c->aes, key.bytes);
    return c;
}

void cipher_free(Cipher *c) {
    if (c)
        explicit_bzero(c, sizeof(*c));
    free(c);
}

Digest cipher_commitment(const Secret *content_key) {
    Digest commitment;

    secret_derive(content_key->bytes, SECRET_SIZE, COMMITMENT_INFO, strlen(COMMITMENT_INFO), commitment.bytes);
    return commitment;
}

static void encrypt_blocks(const void *aes, size_t size, uint8_t *out, const uint8_t *in) {
    aes256_encrypt(aes, size, out, in);
}

static void apply(const Cipher *c, Kind kind, uint64_t number, uint8_t *data, size_t size) {
    uint8_t counter[AES_BLOCK_SIZE] = {0};

    write_be(counter, AT_NUMBER, kind);
    write_be(counter + AT_NUMBER, AT_COUNT - AT_NUMBER, number);
    if (size > 0)
        ctr_crypt(&c->aes, encrypt_blocks, AES_BLOCK_SIZE, counter, size, data, data);
}

void cipher_apply_to_data(const Cipher *c, const Operation *op, uint8_t *data) {
    apply(c, KIND_DATA, op->data_offset, data, (size_t) op->data_size);
}

static void apply_to_piece(const Cipher *c, uint64_t number, Piece *piece) {
    uint8_t key[sizeof(piece->key)];

    apply(c, KIND_INDEX_HASH, number, piece->hash.bytes, sizeof(Digest));
    write_le(key, sizeof(key), piece->key);
    apply(c, KIND_INDEX_KEY, number, key, sizeof(key));
    piece->key = read_le(key, sizeof(key));
}

void cipher_apply_to_manifest(const Cipher *c, Manifest *m) {
    Recompression *r = &m->recompression;
    uint64_t number = 0;

    for (Partition *p = m->partitions; p < m->partitions + m->n_partitions; p++)
        for (size_t i = 0; i < p->n_operations; i++, number++) {
            if (p->operations[i].has_source_hash)
                apply(c, KIND_SOURCE_HASH, number, p->operations[i].source_hash.bytes, sizeof(Digest));
            if (p->pieces && p->operations[i].data_size > 0)
                apply_to_piece(c, number, &p->pieces[i]);
        }
    for (size_t i = 0; i < m->n_partitions; i++)
        if (m->partitions[i].new_image.has_stripe_hash)
            apply(c, KIND_STRIPE_HASH, i, m->partitions[i].new_image.stripe_hash.bytes, sizeof(Digest));
    apply(c, KIND_SAMPLE, 0, r->sample.data, r->sample.size);
    for (size_t i = 0; i < r->n_compressors; i++)
        apply(c, KIND_SAMPLE_HASH, i, r->compressors[i].sample_hash.bytes, sizeof(Digest));
}

int operation_decrypt(const Manifest *m, const Operation *op, uint8_t *data, Error *error) {
    if (manifest_is_locked(m))
        return error_set(error, ERROR_OPERATION, "its data is encrypted, and no key was given");
    if (m->cipher)
        cipher_apply_to_data(m->cipher, op, data);
    return 0;
}
