#pragma once

/* The manifest's field that holds an encrypted payload's content key, wrapped for each recipient. It is kept as it is
 * encoded, since a fleet's may be long and a device wants one entry. update-payload(1) has the format. */

#include "base/text.h"
#include "payload/cipher.h"
#include "payload/private-key.h"

/* One entry. It points into the envelope. */
typedef struct Recipient {
    Digest id;
    const uint8_t *encapsulation, *wrapped;
    size_t encapsulation_size;
} Recipient;

/* The SHA-256 of the key's DER SubjectPublicKeyInfo, which its fingerprint is the start of. */
int recipient_id(gnutls_pubkey_t key, Digest *ret, Error *error);
Label recipient_fingerprint(const Digest *id);

int envelope_check(const uint8_t *data, size_t size, Error *error);
/* The calls below take an envelope that passed that check. *at starts at 0. False after the last entry. */
bool envelope_next(const Buffer *envelope, size_t *at, Recipient *ret);
size_t envelope_count(const Buffer *envelope);

/* Starts an envelope, which needs at least one recipient. */
void envelope_begin(Buffer *envelope, const Secret *content_key);
int envelope_add(Buffer *envelope, const Secret *content_key, gnutls_pubkey_t key, Error *error);
/* A key that is no recipient's gives ERROR_INCOMPATIBLE. It blocks for as long as a token takes. */
int envelope_open(const Buffer *envelope, const PrivateKey *key, Secret *ret_content_key, Error *error);
/* Says whom it is for, in a line. The caller frees it. */
char *envelope_describe(const Buffer *envelope);

/* Opens a locked manifest's envelope, decrypts the manifest's secret fields, and gives it its cipher. */
int manifest_unlock(Manifest *m, const PrivateKey *key, Error *error);
