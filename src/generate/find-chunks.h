#pragma once

/* Finds the compressed chunks of some data, and puts what they hold in a spool. Damage only hides chunks. */

#include "generate/layer.h"

typedef struct ChunkFinder {
    Source *data;
    Spool *spool;
    uint64_t plain_max; /* larger chunks are only noted */
    Chunks found;
} ChunkFinder;

/* Fills in the layer's chunks, all marked to keep unless they are too large. Only a whole image can be a file
 * system: once that is unpacked, its superblock points to the wrong places. */
int layer_find_chunks(Layer *l, bool is_image, uint64_t plain_max, const Workers *workers, Error *error);

/* For the formats. The file systems' finders leave data of another kind alone. */
int find_streams(ChunkFinder *f, const Workers *workers, Error *error);
int find_erofs_chunks(ChunkFinder *f, Error *error);
int find_erofs_tails(ChunkFinder *f, uint64_t block_size, uint64_t inodes_start, uint64_t root, Error *error);
int find_squashfs_lz4_blocks(ChunkFinder *f, Error *error);

/* c has its place, sizes and packing. */
int chunk_finder_add(ChunkFinder *f, Chunk c, const uint8_t *plain, Error *error);
/* Returns 1 if that is an LZ4 block of at most plain_max bytes, and then appends those to plain unless it is NULL. */
int chunk_finder_try_lz4(ChunkFinder *f, Extent place, size_t plain_max, PackMode mode, Buffer *plain, Error *error);
