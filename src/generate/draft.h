#pragma once

/* Signs a payload and writes it out, bare or in a zip. */

#include "generate/output.h"
#include "generate/signer.h"
#include "payload/metadata.h"

typedef struct ByteRange {
    uint64_t offset, size;
} ByteRange;

/* A payload that lacks only its signatures. Everything is borrowed. */
typedef struct Draft {
    const Manifest *manifest;
    const Metadata *metadata; /* the same, encoded, with or without signatures */
    int fd;
    const ByteRange *data; /* where the operations' data is in fd, in order */
    size_t n_data;
} Draft;

/* What the signers must sign. It depends on their number and kind. */
int draft_hashes(const Draft *d, const Signers *signers, Digest ret[N_SIGNED_PARTS], Error *error);
/* Writes the payload, bare or in an OTA zip. The path may be the file that the data is read from. */
int draft_write(const Draft *d, const Signers *signers, const char *path, bool zip, Error *error);
