#pragma once

/* Encodes and verifies a payload's blocks of signatures. */

#include "base/sha256.h"
#include "payload/keyring.h"

/* The size of a signature block must be known before anything is signed, so each entry is padded. */
typedef struct Signature {
    const uint8_t *data;
    size_t size, padded_size;
} Signature;

/* Appends an encoded block. */
void signatures_encode(const Signature *list, size_t n, Buffer *out);
/* The number of entries in a block; 0 if it does not parse. */
size_t signatures_count(const void *block, size_t size);
/* Returns the first key that made one of the block's signatures over the digest, or NULL. */
const TrustedKey *signatures_verify(const void *block, size_t size, const Digest *digest, const Keyring *keyring);
