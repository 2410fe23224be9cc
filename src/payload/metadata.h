#pragma once

/* Parses, verifies and builds the signed front of a payload. */

#include "payload/headers.h"
#include "payload/manifest.h"
#include "payload/signatures.h"

#define PAYLOAD_HEADER_SIZE 24

/* The front of a payload: header, manifest and metadata signature. The operations' data follows it. */
typedef struct Metadata {
    Buffer raw;
    size_t signed_size; /* header and manifest, which is what METADATA_SIZE counts */
} Metadata;

/* Checks the first bytes of a payload, and says what they look like if they are something else. */
int payload_header_parse(const uint8_t *data, size_t size, size_t *ret_signed_size, size_t *ret_signature_size,
                         Error *error);
/* Builds the header and the manifest. The signature block, of the given size, is for the caller to append. */
void metadata_build(Metadata *m, const Manifest *manifest, size_t signature_size);
/* The header and the manifest of m, with room for two signature blocks of the given size around the data. */
int metadata_for_signing(const Metadata *m, uint64_t data_size, size_t signature_size, Metadata *ret, Error *error);
/* The header and the manifest of an encrypted payload's m, with another envelope. */
int metadata_with_envelope(const Metadata *m, const Buffer *envelope, Metadata *ret, Error *error);
void metadata_done(Metadata *m);

/* What the metadata signature signs. It also identifies the payload, since it covers the hash of all its data. */
Digest metadata_digest(const Metadata *m);
bool metadata_is_signed(const Metadata *m);
int metadata_check_properties(const Metadata *m, const Properties *p, Error *error);
/* ret may be NULL. */
int metadata_verify(const Metadata *m, const Trust *trust, Signatory *ret, Error *error);
int metadata_decode(const Metadata *m, Manifest **ret, Error *error);
/* The size of the whole payload, by its own account. */
uint64_t payload_size(const Metadata *m, const Manifest *manifest);

/* The two hashes that run over a whole payload. */
typedef struct PayloadHashes {
    Sha256 file;    /* everything: FILE_HASH */
    Sha256 signing; /* everything but the two signature blocks */
    bool skips_file;
} PayloadHashes;

void payload_hashes_init(PayloadHashes *h, const Metadata *m);
void payload_hashes_update(PayloadHashes *h, const void *data, size_t size);
/* After all the data: checks FILE_HASH and, unless trust is NULL, the signature block that ends the payload. */
int payload_verify(const PayloadHashes *h, const Properties *p, const Trust *trust, const void *block, size_t size,
                   Error *error);
