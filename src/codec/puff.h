#pragma once

/* Undoes and redoes the Huffman coding of deflate blocks; deflate.h has the layout of a puff. */

#include "base/memory.h"

/* The largest puff of one deflate block. Compressors end a block long before. */
#define PUFF_SIZE_MAX ((size_t) (16 * MIB))

typedef enum PuffResult {
    PUFF_INVALID, /* damaged, cut short, stored, or above the limit */
    PUFF_EXACT,
    PUFF_INEXACT, /* it spells a length of 258 in the odd way, which huffing does not bring back */
} PuffResult;

/* Appends the puff of the deflate block that starts at *bit, and moves *bit to its end. */
PuffResult puff_block(const uint8_t *data, size_t size, uint64_t *bit, Buffer *out);
/* For a block that puff_block() took: whether Android would misread it. Where the block's bytes have fewer bits left
 * than its longest code, Android reads only as many as the end-of-block code has. */
bool puff_trips_android(const uint8_t *data, size_t size, uint64_t first_bit, uint64_t end_bit);

/* Bits, lowest first. Those of an unfinished byte stay in pending. */
typedef struct BitWriter {
    Buffer bytes;
    uint64_t pending;
    unsigned n_pending;
} BitWriter;

/* At most 32 bits, and none set above them. */
void bit_writer_put(BitWriter *w, uint32_t bits, unsigned count);
/* The inverse of puff_block(), for whole puffs. False if they are invalid. */
bool huff_blocks(const uint8_t *puff, size_t size, BitWriter *out);
