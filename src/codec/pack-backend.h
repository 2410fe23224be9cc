#pragma once

/* What pack.c asks of each format. */

#include "codec/pack.h"

#define PACK_SLICE_SIZE ((size_t) (128 * KIB))

struct Packer {
    const PackJob *job;
    Sink *out;
    void *state; /* the back end's */
    Buffer slice;
    size_t left;
};

typedef struct PackBackend {
    const char *(*version)(void);
    /* Beside the slice. */
    uint64_t (*memory)(const PackJob *job);
    int (*open)(Packer *p, Error *error);
    /* Compresses p->slice, which is the last if p->left is 0. It is all of the data unless the mode streams. */
    int (*step)(Packer *p, Error *error);
    void (*close)(void *state);
} PackBackend;

extern const PackBackend pack_lz4, pack_zstd, pack_xz, pack_zlib, pack_deflate;

/* For a library that turns down the settings, or runs out of memory. */
int packer_fail(const Packer *p, Error *error);
int unpack_lz4(const PackJob *job, const uint8_t *packed, Sink *out, Error *error);
