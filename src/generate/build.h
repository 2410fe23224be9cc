#pragma once

/* What the makers of full and delta operations share. */

#include "base/text.h"
#include "generate/blocks.h"
#include "generate/compress.h"
#include "payload/manifest.h"

/* The device decodes this much in one piece. */
#define REPLACE_BLOCKS_MAX ((size_t) (2 * MIB / BLOCK))
#define ZERO_BLOCKS_MAX ((size_t) (64 * MIB / BLOCK))

/* The operations' data, in the order in which it was finished. Until the payload is written, an operation's
 * data_offset points in here. */
typedef struct Spool {
    Output file;
    _Atomic uint64_t size;
} Spool;

typedef struct Build {
    const Workers *workers;
    Spool *spool;
    bool android, fast;
    Partition *partition;
    const Input *new_input, *old_input;
    Blocks new_blocks;
    /* What an operation of --recompress may take on the device, or 0 without that; and the manifest's tally. */
    uint64_t recompress_memory;
    Recompression *recompression;
} Build;

/* One way to write an operation's target. */
typedef struct Encoding {
    OperationType type;
    Buffer data;
} Encoding;

void encoding_done(Encoding *e);
/* Moves other into best if it is smaller, or if best is empty. */
void encoding_keep_smaller(Encoding *best, Encoding *other);

/* False for the blocks that the device computes itself. */
bool build_must_write(const Build *b, size_t block);
/* "VERB PARTITION", for the progress bar. */
Label build_label(const Build *b, const char *verb);
/* The pointer is good until the next call. */
Operation *build_add(const Build *b, OperationType type);
/* The effort that is wanted, unless the build is to be fast. */
Effort build_effort(const Build *b, Effort wanted);
/* The data with no reference to a source. */
Encoding build_encode_replacement(const Build *b, const Buffer *data, Effort wanted);
/* Gives the operation its type and data. From any thread. */
int build_store(const Build *b, Operation *op, const Encoding *e, Error *error);
/* Makes the operation one that carries its target's blocks, which are left in the buffer. From any thread. */
int build_replace(const Build *b, Operation *op, Buffer *blocks, Error *error);

/* Whether a run of zeros starts here that is worth an operation, and its length up to a limit. */
bool build_starts_zeros(const Build *b, size_t block);
size_t build_count_zeros(const Build *b, size_t first, size_t limit);

/* These add the partition's operations, ordered by their first target block. */
int build_full(const Build *b, Error *error);
int build_delta(const Build *b, Error *error);
/* The same with an index, in at most this many operations where their size limit allows. */
int build_adaptive(const Build *b, size_t operations_max, Error *error);
