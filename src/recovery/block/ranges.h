#pragma once

/* The range sets of transfer lists, and reading and writing their blocks. */

#include "base/device.h"
#include "recovery/sha1.h"

#define RANGE_BLOCK_SIZE UINT64_C(4096)

typedef struct Range {
    uint32_t start, end;
} Range;

/* Block ranges in the order given, neither sorted nor merged. */
typedef struct RangeSet {
    Range *ranges;
    size_t n_ranges;
    uint64_t blocks; /* in all */
    uint32_t end;    /* the highest */
} RangeSet;

/* "count,start,end,...". *ret starts empty, and is the caller's to free even after a failure. */
int ranges_parse(const char *text, RangeSet *ret, Error *error);
void ranges_add(RangeSet *set, uint32_t start, uint32_t end);
void ranges_done(RangeSet *set);

/* Walks through a set in pieces. Start with {set}. */
typedef struct RangeCursor {
    const RangeSet *set;
    size_t index;
    uint32_t used;
} RangeCursor;

/* The next contiguous piece, of at most max_size bytes (whole blocks). False at the end. */
bool ranges_next(RangeCursor *c, size_t max_size, uint64_t *ret_offset, size_t *ret_size);

/* These transfer the set's blocks, which lie one after the other in data. */
int ranges_read(const RangeSet *set, const Device *d, uint8_t *data, Error *error);
int ranges_write(const RangeSet *set, const Device *d, const uint8_t *data, Error *error);
void ranges_scatter(const RangeSet *set, uint8_t *buffer, const uint8_t *data);
int ranges_hash(const RangeSet *set, const Device *d, Sha1 *ret, Error *error);

/* A bit for each block below a limit. */
typedef struct BlockMap {
    uint8_t *bits;
    size_t size;
} BlockMap;

BlockMap block_map_new(uint32_t limit);
void block_map_add(BlockMap *map, const RangeSet *set);
bool block_map_has_any(const BlockMap *map, const RangeSet *set);
