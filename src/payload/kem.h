#pragma once

/* Makes a fresh secret that only the holder of a private key can make again from its encapsulation: RSA-KEM as in
 * ISO 18033-2, or ECDH with an ephemeral key as in SEC 1. Neither has a padding, so once the secret has been through a
 * key derivation function, chosen encapsulations tell nothing. */

#include "payload/private-key.h"

/* That of an RSA key of 8192 bits. */
#define KEM_SIZE_MAX 1024

#define KEM_KEY_ADVICE "use P-256, P-384, or RSA of 2048 to 8192 bits"

/* An encapsulation, or a secret. */
typedef struct KemValue {
    uint8_t bytes[KEM_SIZE_MAX];
    size_t size;
} KemValue;

void kem_value_wipe(KemValue *v);

/* Refuses a key of a kind or size that cannot be a recipient's. */
int kem_check_key(gnutls_pubkey_t key, Error *error);
int kem_encapsulate(gnutls_pubkey_t key, KemValue *ret_encapsulation, KemValue *ret_secret, Error *error);
/* The private key sees only a number below its modulus, or a point on its curve. Anything else gives ERROR_MANIFEST.
 * It blocks for as long as a token takes. */
int kem_decapsulate(const PrivateKey *key, const uint8_t *encapsulation, size_t size, KemValue *ret_secret,
                    Error *error);
