#pragma once

/* Compresses data again as the tool that built an image did, byte for byte, and undoes that. */

#include "codec/decoder.h"
#include "codec/varint.h"

/* Of one chunk, plain or packed. */
#define CHUNK_SIZE_MAX ((size_t) GIB)

/* These numbers, and those below, are part of the payload format. */
typedef enum PackFormat {
    PACK_LZ4,     /* a bare block, after any zeros that pad it */
    PACK_ZSTD,    /* a frame */
    PACK_XZ,      /* a stream */
    PACK_ZLIB,    /* deflate with zlib's header and checksum */
    PACK_DEFLATE, /* bare, as within gzip and zip */
    N_PACK_FORMATS,
} PackFormat;

/* The libraries give other bytes for the same level, depending on how they are called. */
typedef enum PackMode {
    PACK_AT_ONCE,
    PACK_STREAMED,
    PACK_IN_JOBS, /* zstd and xz, with any number of threads */
    PACK_TO_FIT,  /* LZ4, from more input than the output has room for */
    N_PACK_MODES,
} PackMode;

enum {
    PACK_SIZED = 1,   /* zstd knows the size beforehand */
    PACK_EXTREME = 2, /* xz -e */
};

/* A compressor and its settings. What a format does not use is 0. */
typedef union Packing {
    struct {
        uint32_t format, level, mode, flags;
        uint32_t window; /* in bytes */
        uint32_t check;  /* zstd: 1 for a checksum; xz: the id of its check */
        uint32_t filter; /* xz: the id of a branch filter; zlib: the strategy */
        uint32_t tuning; /* xz: lc, lp and pb, as LZMA encodes them; zlib: the memory level */
    };
    uint32_t fields[8];
} Packing;

/* What one chunk is to become. */
typedef struct PackJob {
    Packing packing;
    size_t plain_size, packed_size;
    /* What the settings leave open. See pack-lz4.c and pack-deflate.c. */
    const uint8_t *hints;
    size_t hints_size;
} PackJob;

const char *pack_format_name(PackFormat f);
/* What compresses it, and that library's version here. The version is NULL if this build lacks it. */
const char *pack_format_library(PackFormat f);
const char *pack_format_version(PackFormat f);

bool packing_equal(const Packing *a, const Packing *b);
void packing_encode(const Packing *p, Buffer *out);
/* Makes the reader fail for settings out of range. */
Packing packing_decode(ByteReader *r);

/* The most memory that each direction takes. Only LZ4 is unpacked in one piece. */
uint64_t pack_memory(const PackJob *job);
uint64_t unpack_memory(const PackJob *job);

typedef struct Packer Packer;

/* The job is borrowed. Nothing here checks that the output is the one that was hoped for. */
int packer_new(const PackJob *job, Sink *out, Packer **ret, Error *error);
/* Takes plain_size bytes in all, and finishes with the last. How they are cut makes no difference. */
int packer_write(Packer *p, const void *data, size_t size, Error *error);
void packer_free(Packer *p);
DEFINE_CLEANUP(Packer *, packer_free);

int pack_all(const PackJob *job, const void *plain, Sink *out, Error *error);
/* The caller checks the size of the output. */
int unpack_all(const PackJob *job, const uint8_t *packed, Sink *out, Error *error);
/* The decoder of a format that is not LZ4. */
Compression pack_format_compression(PackFormat f);
