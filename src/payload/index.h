#pragma once

/* The index of an adaptive payload: for each operation with data, what it writes and how to spot that elsewhere. */

#include "payload/manifest.h"

/* The most that an operation of an indexed partition may write, since a device holds a piece in memory. */
#define PIECE_SIZE_MAX (2 * MIB)

struct Piece {
    Digest hash;        /* of the blocks that the operation writes */
    uint64_t key;       /* of one of them, see block_key() */
    uint16_t key_block; /* which, counted along the operation's extents */
};

/* Gives the partition a piece for each of its operations. Those of operations without data stay empty. */
int index_decode(const uint8_t *data, size_t size, Partition *p, Error *error);
void index_encode(const Partition *p, Buffer *out);
int index_check(const Partition *p, uint32_t block_size, Error *error);

/* The operation's piece, or NULL if the partition has no index. */
const Piece *partition_piece(const Partition *p, const Operation *op);
size_t partition_count_pieces(const Partition *p);
bool manifest_is_adaptive(const Manifest *m);
