#pragma once

/* Encodes and verifies a payload's blocks of signatures. */

#include "base/sha256.h"
#include "payload/trust.h"

/* The size of a signature block must be known before anything is signed, so each entry is padded. */
typedef struct Signature {
    const uint8_t *data;
    size_t size, padded_size;
    const Certificates *chain; /* may be NULL */
} Signature;

/* Whom a signature was accepted from. The names are empty for a plain key. */
typedef struct Signatory {
    Label fingerprint, certificate, authority;
} Signatory;

/* Appends an encoded block. */
void signatures_encode(const Signature *list, size_t n, Buffer *out);
/* The number of entries in a block; 0 if it does not parse. */
size_t signatures_count(const void *block, size_t size);
/* Calls visit with each chain that can be read, and the index of its entry. Nothing is verified. */
void signatures_visit_chains(const void *block, size_t size,
                             void (*visit)(void *userdata, size_t index, const Certificates *chain), void *userdata);
/* Succeeds if one of the signatures is over the digest, and by somebody who is trusted. what names the block in the
 * error, which has no code unless the device's files are at fault. */
int signatures_verify(const void *block, size_t size, const Digest *digest, const Trust *trust, const char *what,
                      Signatory *ret, Error *error);
