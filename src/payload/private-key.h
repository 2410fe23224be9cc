#pragma once

/* Loads a private key from a PEM or DER file, or finds it on a PKCS#11 token. */

#include <gnutls/abstract.h>

#include "base/error.h"

typedef struct PrivateKey {
    gnutls_privkey_t private_key;
    gnutls_pubkey_t public_key;
    char *uri;  /* NULL for a file */
    char *name; /* for messages: without a PIN */
    bool pin_failed;
} PrivateKey;

/* Where a file's passphrase comes from. A token's PIN comes from its URI, or from GnuTLS's PIN function. */
typedef struct Passphrases {
    bool (*read)(const char *what, char *ret, size_t size); /* or NULL */
    const char *advice;                                     /* for a wrong or missing passphrase or PIN */
} Passphrases;

/* It blocks for as long as a token takes. After a failure too, k has its name and needs private_key_done(). */
int private_key_load(PrivateKey *k, const char *name, const Passphrases *passphrases, Error *error);
void private_key_done(PrivateKey *k);
