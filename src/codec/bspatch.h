#pragma once

/* Beside Android's patches there is a compact form of our own, which docs/payloads.md describes. It has the same
 * triples, but each kind of number has a stream to itself, and the differences leave out their zeros. */

#include "codec/stream.h"

#define COMPACT_MAGIC "BSDFC1"
/* After the magic: a byte of flags, a zero, u64 output size, and u32 sizes of all streams but the last. */
#define COMPACT_HEADER_SIZE (16 + 4 * (N_COMPACT_STREAMS - 1))
/* Differences are signed and carry into the next byte, so that every address that moved alike looks alike. */
#define COMPACT_CARRIES 1

/* Android's patches have the first three. */
typedef enum PatchStream {
    STREAM_CONTROL, /* in a compact patch, only the sizes of the matches */
    STREAM_DIFF,
    STREAM_EXTRA,
    STREAM_EXTRA_SIZES,
    STREAM_SEEKS,
    STREAM_ZERO_RUNS,
    N_COMPACT_STREAMS,
    N_CLASSIC_STREAMS = STREAM_EXTRA + 1,
} PatchStream;

/* Applies a BSDIFF40, BSDF2 or compact patch, which must produce exactly new_size bytes, in constant memory.
 * patch_size may overstate the patch: its last stream ends by itself. */
int bspatch(Source *old, const uint8_t *patch, size_t patch_size, uint64_t new_size, Sink *sink, Error *error);

/* Roughly the memory that applying this patch takes. */
uint64_t bspatch_memory(const uint8_t *patch, size_t patch_size, uint64_t new_size);
