#pragma once

/* What a thread's operations share while it applies several small ones in a row, so that they cost the medium no more
 * requests than a large one: their writes are gathered, their sources read ahead together, and a decoder is kept. */

#include "base/device.h"
#include "codec/decoder.h"
#include "payload/extent.h"

/* A batch is for operations that each read and write less than this. Larger ones are worth requests of their own. */
#define BATCH_OPERATION_LIMIT (64 * KIB)
#define BATCH_GATHER_MAX (512 * KIB)

typedef struct Batch {
    const Device *source, *target;
    Extents prefetched; /* in bytes */
    Decoder *decoder;

    /* What waits to be written. */
    uint64_t offset;
    size_t size;
    uint8_t *buffer;
} Batch;

/* Notes blocks of the source that will be read, and then starts reading all that were noted. */
void batch_expect(Batch *b, const Extents *blocks, uint32_t block_size);
void batch_prefetch(const Batch *b);

/* NULL data stands for zeros. The bytes may stay behind until the next write or flush, which then reports their fate.
 */
int batch_write(Batch *b, uint64_t offset, const void *data, size_t size, Error *error);
int batch_flush(Batch *b, Error *error);
/* Drops what was not flushed. */
void batch_done(Batch *b);
