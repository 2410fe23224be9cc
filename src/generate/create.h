#pragma once

/* Makes a payload from images. */

#include "generate/signer.h"
#include "generate/workers.h"

/* For a hash tree that is appended. One that the image already has brings its own. */
typedef struct VerityOptions {
    const char *algorithm;
    bool has_salt;
    Buffer salt;
    uint32_t fec_roots; /* 0 for no FEC */
} VerityOptions;

typedef struct PartitionSpec {
    const char *name;
    const char *new_path, *old_path; /* old_path is NULL for a full image */
    const char *postinstall, *filesystem;
    bool postinstall_optional;
    bool verbatim; /* its files are the images, whatever they look like */
    bool verity;
    char *root_hash; /* a result, with verity: in hex, and for the caller to free */
} PartitionSpec;

typedef struct CreateSpec {
    PartitionSpec *partitions;
    size_t n_partitions;
    char **compatibles;
    const char *version, *min_version;
    int64_t timestamp;
    bool partial, android, zip;
    bool adaptive, fast;
    uint64_t recompress_memory; /* 0 for no RECOMPRESS operations */
    VerityOptions verity;
    Keyring recipients; /* none for a payload that is not encrypted */
    const char *output;
} CreateSpec;

/* Unless it is encrypted, the same input gives the same bytes, whatever the number of threads. */
int payload_create(const CreateSpec *spec, const Signers *signers, const Workers *workers, Error *error);
