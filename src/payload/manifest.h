#pragma once

/* The manifest as the rest of the project sees it. Only manifest-wire.c knows its encoding. */

#include "base/error.h"
#include "base/memory.h"
#include "base/sha256.h"
#include "payload/extent.h"
#include "payload/recompression.h"

#define MINOR_VERSION_FULL 0
#define MINOR_VERSION_DELTA_MIN 2
#define MINOR_VERSION_DELTA_MAX 9
/* Added for a payload with a minimum version or an envelope: engines that would skip the field refuse this number. */
#define MINOR_VERSION_GUARD 10000

typedef enum OperationType {
    OP_REPLACE = 0,
    OP_REPLACE_BZ = 1,
    OP_MOVE = 2,
    OP_BSDIFF = 3,
    OP_SOURCE_COPY = 4,
    OP_SOURCE_BSDIFF = 5,
    OP_ZERO = 6,
    OP_DISCARD = 7,
    OP_REPLACE_XZ = 8,
    OP_PUFFDIFF = 9,
    OP_BROTLI_BSDIFF = 10,
    OP_ZUCCHINI = 11,
    OP_LZ4DIFF_BSDIFF = 12,
    OP_LZ4DIFF_PUFFDIFF = 13,
    OP_REPLACE_ZSTD = 14,
    OP_RECOMPRESS = 10030, /* ours, and so far from Android's */
} OperationType;

#define N_OPERATION_TYPES (OP_REPLACE_ZSTD + 2)

typedef struct Operation {
    uint32_t type; /* an OperationType, or a number that we do not know */
    bool has_data_hash, has_source_hash;
    uint64_t data_offset, data_size; /* from the first byte after the metadata signature */
    Extents source, target;
    Digest data_hash, source_hash;
    /* For RECOMPRESS: a bit for each PackFormat that it uses, and the memory that it takes at most. */
    uint32_t formats;
    uint64_t memory;
} Operation;

typedef struct Image {
    bool present, has_stripe_hash;
    uint64_t size;
    Digest hash, stripe_hash; /* see stripes.h */
} Image;

/* What the device computes itself. A tree or fec of 0 blocks means none. */
typedef struct Verity {
    Extent tree_data, tree;
    char *algorithm;
    Buffer salt;
    Extent fec_data, fec;
    uint32_t fec_roots;
} Verity;

typedef struct Piece Piece;
typedef struct Cipher Cipher;

typedef struct Partition {
    char *name, *version;
    Image old_image, new_image;
    Operation *operations;
    size_t n_operations;
    Piece *pieces; /* one for each operation, or NULL; see index.h */
    Verity verity;
    bool postinstall, postinstall_optional;
    char *postinstall_path, *filesystem;
} Partition;

/* Strings are NULL where absent. Everything is owned, and released with free(). */
typedef struct Manifest {
    uint32_t block_size, minor;
    bool partial;
    int64_t timestamp;
    char **compatibles; /* version 1.0 sees only the last */
    char *version;
    char *min_version; /* of the systems that may install it */
    Recompression recompression;
    Buffer envelope; /* empty unless it is encrypted; see envelope.h */
    Cipher *cipher;  /* once it is unlocked */
    bool has_signature;
    uint64_t signature_offset, signature_size;
    Partition *partitions;
    size_t n_partitions;
} Manifest;

int manifest_decode(const void *data, size_t size, Manifest **ret, Error *error);
/* Appends the encoded manifest. */
void manifest_encode(const Manifest *m, Buffer *out);
/* Appends an encoded manifest with another place for the payload signature, or none if its size is 0.
 * Fields that we do not know are kept. */
int manifest_place_signature(const void *data, size_t size, uint64_t signature_offset, uint64_t signature_size,
                             Buffer *out, Error *error);
/* Appends an encoded manifest with another envelope. Fields that we do not know are kept. */
int manifest_replace_envelope(const void *data, size_t size, const Buffer *envelope, Buffer *out, Error *error);
void manifest_free(Manifest *m);
DEFINE_CLEANUP(Manifest *, manifest_free);
void operation_done(Operation *op);

/* Checks that the manifest is consistent and that this build can apply it. Code that applies a manifest relies
 * on this: no extent overflows or leaves its partition, no block is written twice, and the data is in order. */
int manifest_check(const Manifest *m, Error *error);

/* The minor version as it is encoded, which is higher where older engines must refuse the payload. */
uint32_t manifest_encoded_minor(const Manifest *m);
bool manifest_is_delta(const Manifest *m);
bool manifest_is_encrypted(const Manifest *m);
/* While it is, the fields that cipher_apply_to_manifest() covers hold cipher text. */
bool manifest_is_locked(const Manifest *m);
const Partition *manifest_find_partition(const Manifest *m, const char *name);
/* Where the last operation's data ends. */
uint64_t manifest_data_size(const Manifest *m);
/* A bit for each PackFormat that its operations use. */
uint32_t partition_formats(const Partition *p);
const char *partition_postinstall_path(const Partition *p);

/* Numbers the types without gaps. N_OPERATION_TYPES for one that we do not know. */
size_t operation_type_index(uint32_t type);
/* NULL for a number that we do not know. */
const char *operation_type_name(uint32_t type);
bool operation_reads_source(const Operation *op);
bool operation_has_data(const Operation *op);
