#pragma once

/* The dm-verity hash tree, format 1. */

#include "base/macro.h"

#define HASH_TREE_LEVELS_MAX 16

typedef struct HashTree {
    const struct nettle_hash *hash;
    const uint8_t *salt;
    size_t salt_size, block_size;
    size_t slot_size; /* a digest, padded to a power of two */
    /* Level 0 hashes the data, and the last level has one block. The last is stored first. */
    struct {
        uint64_t start, count;
    } levels[HASH_TREE_LEVELS_MAX];
    size_t n_levels;
    uint64_t blocks;
} HashTree;

/* False for an unknown algorithm. The salt is borrowed, and block_size is a power of two from 512. */
bool hash_tree_init(HashTree *t, const char *algorithm, const uint8_t *salt, size_t salt_size, size_t block_size,
                    uint64_t data_blocks);
/* Fills one slot for each block. */
void hash_tree_hash(const HashTree *t, const uint8_t *blocks, size_t n, uint8_t *slots);
size_t hash_tree_digest_size(const HashTree *t);

static inline size_t hash_tree_fanout(const HashTree *t) {
    return t->block_size / t->slot_size;
}
