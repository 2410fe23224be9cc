#pragma once

/* Writes of any size and order, on a medium that replaces only whole erase blocks. It gathers a few blocks at a time,
 * so that each is erased as seldom as may be. Not safe from several threads. */

#include "base/error.h"

#define ERASE_BLOCKS_HELD 16
#define ERASED 0xff

typedef struct HeldBlock {
    uint8_t *data;
    uint64_t number;
    size_t from, to; /* the bytes that it has; none while it is free */
    uint64_t used;   /* when */
} HeldBlock;

typedef struct EraseBlocks {
    size_t block_size;
    int (*read)(void *userdata, uint64_t offset, void *data, size_t size, Error *error);
    /* A power cut leaves the old block or the new one. */
    int (*replace)(void *userdata, uint64_t number, const void *data, Error *error);
    void *userdata;

    HeldBlock held[ERASE_BLOCKS_HELD];
    uint64_t clock;
} EraseBlocks;

/* NULL data stands for zeros. */
int erase_blocks_write(EraseBlocks *e, uint64_t offset, const void *data, uint64_t size, Error *error);
/* Sees what was written, flushed or not. */
int erase_blocks_read(const EraseBlocks *e, uint64_t offset, void *data, size_t size, Error *error);
int erase_blocks_flush(EraseBlocks *e, Error *error);
/* Drops what was not flushed. */
void erase_blocks_done(EraseBlocks *e);
