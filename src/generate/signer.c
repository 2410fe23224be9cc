#include "generate/signer.h"

#include <bsd/readpassphrase.h>
#include <bsd/string.h>

#include "base/fileio.h"
#include "generate/chain-file.h"
#include "payload/bounds.h"
#include "payload/signatures.h"

#define PIN_VARIABLE "UPDATE_PAYLOAD_PIN"
#define PIN_ADVICE "give the right PIN or passphrase in $" PIN_VARIABLE " or on the terminal"

static bool read_secret(const char *what, char *secret, size_t size) {
    _cleanup_free_ char *prompt = xasprintf("PIN or passphrase for %s: ", what);
    const char *given = getenv(PIN_VARIABLE);

    if (given)
        return strlcpy(secret, given, size) < size;
    return readpassphrase(text_make_printable(prompt), secret, size, RPP_REQUIRE_TTY);
}

static int on_pin(_unused_ void *userdata, _unused_ int attempt, _unused_ const char *url, const char *label,
                  unsigned flags, char *pin, size_t size) {
    /* One try only: a token locks itself after a few. */
    return !(flags & GNUTLS_PIN_WRONG) && read_secret(strempty(label), pin, size) ? 0 : GNUTLS_E_PKCS11_PIN_ERROR;
}

const Passphrases *passphrases_from_user(void) {
    static const Passphrases user = {read_secret, PIN_ADVICE};

    gnutls_pkcs11_set_pin_function(on_pin, NULL);
    return &user;
}

int signers_add_key(Signers *s, const char *name, Error *error) {
    _cleanup_(private_key_done) PrivateKey key = {0};

    if (private_key_load(&key, name, passphrases_from_user(), error) < 0 || key_check_usable(key.public_key, error) < 0)
        return error_prefix(error, "signing key %s", key.name);
    *APPEND(s->items, s->n) =
        (Signer){.private_key = TAKE_PTR(key.private_key), .public_key = TAKE_PTR(key.public_key)};
    return 0;
}

int signers_add_offline(Signers *s, const char *path, const char *metadata_signature, const char *payload_signature,
                        Error *error) {
    const char *files[] = {[SIGNED_METADATA] = metadata_signature, [SIGNED_PAYLOAD] = payload_signature};
    _cleanup_(keyring_done) Keyring keyring = {0};

    if (keyring_load(&keyring, path, error) < 0)
        return -1;
    if (keyring.n_keys != 1)
        return error_set(error, ERROR_GENERIC, "%s holds %zu keys instead of one", path, keyring.n_keys);

    Signer *signer = APPEND(s->items, s->n);
    signer->public_key = keyring.keys[--keyring.n_keys].key;
    for (size_t i = 0; i < N_SIGNED_PARTS; i++)
        if (files[i] && read_file(files[i], SIGNATURES_SIZE_MAX, &signer->offline[i], error) < 0)
            return -1;
    return 0;
}

int signers_add_chain(Signers *s, const char *path, Error *error) {
    Signer *signer = &s->items[s->n - 1];

    return chain_file_load(path, signer->public_key, &signer->chain, error);
}

void signers_done(Signers *s) {
    for (size_t i = 0; i < s->n; i++) {
        gnutls_privkey_deinit(s->items[i].private_key);
        gnutls_pubkey_deinit(s->items[i].public_key);
        certificates_done(&s->items[i].chain);
        for (size_t j = 0; j < N_SIGNED_PARTS; j++)
            buffer_done(&s->items[i].offline[j]);
    }
    free(s->items);
    *s = (Signers){0};
}

static size_t padded_size(const Signer *signer) {
    /* ECDSA's is two integers in DER, each of which may need a zero before it. */
    static const size_t sizes[] = {[KEY_P256] = 72, [KEY_P384] = 104, [KEY_ED25519] = 64};
    unsigned bits = 0;

    return gnutls_pubkey_get_pk_algorithm(signer->public_key, &bits) == GNUTLS_PK_RSA
               ? DIV_ROUND_UP(bits, 8)
               : sizes[key_kind(signer->public_key)];
}

size_t signers_block_size(const Signers *s) {
    _cleanup_(buffer_done) Buffer block = {0};

    for (size_t i = 0; i < s->n; i++)
        signatures_encode(&(Signature){.padded_size = padded_size(&s->items[i]), .chain = &s->items[i].chain}, 1,
                          &block);
    return block.size;
}

static void datum_done(gnutls_datum_t *datum) {
    gnutls_free(datum->data);
}

static int sign_one(const Signer *signer, SignedPart part, const Digest *digest, Buffer *out, Error *error) {
    Signature signature = {signer->offline[part].data, signer->offline[part].size, padded_size(signer), &signer->chain};
    _cleanup_(datum_done) gnutls_datum_t made = {0};

    if (signer->private_key) {
        gnutls_datum_t hash = {(uint8_t *) digest->bytes, sizeof(digest->bytes)};
        int r = key_kind(signer->public_key) == KEY_ED25519
                    ? gnutls_privkey_sign_data2(signer->private_key, GNUTLS_SIGN_EDDSA_ED25519, 0, &hash, &made)
                    : gnutls_privkey_sign_hash(signer->private_key, GNUTLS_DIG_SHA256, GNUTLS_PRIVKEY_FLAG_REPRODUCIBLE,
                                               &hash, &made);
        if (r < 0)
            return error_set(error, ERROR_GENERIC, "key %s cannot sign (%s)", key_fingerprint(signer->public_key).s,
                             gnutls_strerror_name(r));
        signature.data = made.data;
        signature.size = made.size;
    }
    if (signature.size > signature.padded_size ||
        !key_verifies(signer->public_key, digest->bytes, sizeof(digest->bytes), signature.data, signature.size))
        return error_advise(error, ERROR_GENERIC, "sign the hashes that were written for this payload and these keys",
                            "the %s signature does not match key %s", part == SIGNED_METADATA ? "metadata" : "payload",
                            key_fingerprint(signer->public_key).s);
    signatures_encode(&signature, 1, out);
    return 0;
}

int signers_sign(const Signers *s, SignedPart part, const Digest *digest, Buffer *out, Error *error) {
    for (size_t i = 0; i < s->n; i++)
        if (sign_one(&s->items[i], part, digest, out, error) < 0)
            return -1;
    return 0;
}
