#pragma once

/* Hashes an image, whole and block by block. */

#include "generate/input.h"
#include "generate/workers.h"

/* Half of a block's SHA-256. All zeros stands for a block of zeros. */
typedef struct BlockId {
    uint64_t words[2];
} BlockId;

/* What one pass over an image tells. */
typedef struct Blocks {
    BlockId *ids;
    size_t n;
    Digest hash, stripe_hash; /* of the whole image */
} Blocks;

/* size is that of the image, or more to take in zeros after it. The stripe hash is left out unless asked for. */
int blocks_scan(const Input *in, uint64_t size, bool striped, const Workers *workers, const char *label, Blocks *ret,
                Error *error);
void blocks_done(Blocks *b);

static inline bool block_id_equal(BlockId a, BlockId b) {
    return a.words[0] == b.words[0] && a.words[1] == b.words[1];
}

static inline bool block_is_zero(const Blocks *b, size_t block) {
    return block_id_equal(b->ids[block], (BlockId){0});
}
