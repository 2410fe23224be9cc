#pragma once

/* The public keys that payloads and packages are verified with. */

#include <gnutls/abstract.h>

#include "base/error.h"
#include "base/text.h"

#define RSA_BITS_MIN 2048

typedef enum KeyKind {
    KEY_UNUSABLE,
    KEY_RSA,
    KEY_P256,
    KEY_P384,
    KEY_ED25519,
} KeyKind;

DEFINE_CLEANUP(gnutls_pubkey_t, gnutls_pubkey_deinit);

typedef struct TrustedKey {
    gnutls_pubkey_t key;
    Label fingerprint;
    bool sha1; /* from a certificate that is itself signed with SHA-1 or MD5 */
} TrustedKey;

/* A certificate only carries its key: dates and issuers play no part. */
typedef struct Keyring {
    TrustedKey *keys;
    size_t n_keys, n_skipped;
} Keyring;

/* Adds the keys of a file or of each file in a directory: PEM or DER keys and certificates, or a zip of them.
 * What is unusable is only a warning while there is one good key, so that a stray one cannot block all updates. */
int keyring_load(Keyring *k, const char *path, Error *error);
/* False for an empty directory, and for a path that does not exist. */
bool keyring_is_present(const char *path);
void keyring_done(Keyring *k);
/* The fingerprints, for a message. The caller frees it. */
char *keyring_describe(const Keyring *k);

KeyKind key_kind(gnutls_pubkey_t key);
/* Refuses a key of a kind or size that we do not trust. */
int key_check_usable(gnutls_pubkey_t key, Error *error);
/* The first 16 hex digits of the SHA-256 of the key's DER SubjectPublicKeyInfo. */
Label key_fingerprint(gnutls_pubkey_t key);
/* PKCS#1 v1.5 or DER ECDSA over a SHA-256 digest, or over a SHA-1 one if digest_size is 20. For Ed25519 the
 * digest is the message. */
bool key_verifies(gnutls_pubkey_t key, const uint8_t *digest, size_t digest_size, const uint8_t *signature,
                  size_t size);
