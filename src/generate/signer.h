#pragma once

/* Signs with key files, PKCS#11 tokens, or signatures that were made offline. */

#include "base/sha256.h"
#include "payload/certificates.h"
#include "payload/private-key.h"

typedef enum SignedPart {
    SIGNED_METADATA,
    SIGNED_PAYLOAD,
    N_SIGNED_PARTS,
} SignedPart;

typedef struct Signer {
    gnutls_privkey_t private_key; /* NULL for a key that is kept offline */
    gnutls_pubkey_t public_key;
    Certificates chain;             /* empty for a plain key */
    Buffer offline[N_SIGNED_PARTS]; /* the signatures that it made there */
} Signer;

/* Each adds one signature to both of a payload's signature blocks. */
typedef struct Signers {
    Signer *items;
    size_t n;
} Signers;

/* Makes private_key_load() take a passphrase or PIN from $UPDATE_PAYLOAD_PIN or the terminal. */
const Passphrases *passphrases_from_user(void);

/* A PEM or DER private key, or a PKCS#11 URI. A passphrase or PIN comes from $UPDATE_PAYLOAD_PIN or the terminal. */
int signers_add_key(Signers *s, const char *name, Error *error);
/* A public key or certificate, and the files with its signatures, which are NULL until they exist. */
int signers_add_offline(Signers *s, const char *path, const char *metadata_signature, const char *payload_signature,
                        Error *error);
/* Gives the signer that was added last the certificates of a file. */
int signers_add_chain(Signers *s, const char *path, Error *error);
void signers_done(Signers *s);

/* 0 without signers. */
size_t signers_block_size(const Signers *s);
/* Appends a block. Every signature in it was checked against its public key. */
int signers_sign(const Signers *s, SignedPart part, const Digest *digest, Buffer *out, Error *error);
