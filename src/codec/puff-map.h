#pragma once

/* Where the deflate blocks of some data are, and where their puffs are in its puffed form. The bits between
 * blocks are a gap. A gap keeps its bytes, and a byte that it shares with a block keeps just the gap's bits,
 * shifted down. */

#include "base/error.h"
#include "base/memory.h"

typedef struct Puff {
    uint64_t first_bit, end_bit; /* of the deflate block */
    uint64_t start, end;         /* of its puff, in bytes */
} Puff;

typedef struct PuffMap {
    Puff *items;
    size_t n;
    uint64_t size, puffed_size;
} PuffMap;

/* The gap before puff number index, or after the last if that is n. */
Puff puff_map_gap(const PuffMap *m, size_t index);
/* Turns size bytes of the data, from offset on in the gap, into their puffed form. */
void puff_gap_trim(const Puff *gap, uint64_t offset, uint8_t *data, size_t size);
void puff_map_done(PuffMap *m);

static inline uint64_t puff_gap_size(uint64_t first_bit, uint64_t end_bit) {
    return first_bit == end_bit ? 0 : DIV_ROUND_UP(end_bit, 8) - first_bit / 8;
}

/* Appends the front of a PUFFDIFF patch. The bsdiff patch between the puffed forms comes after it. */
void puff_header_encode(const PuffMap *source, const PuffMap *target, Buffer *out);
/* Fills in the maps, of which only size is set, and checks them. Free them also after a failure. */
int puff_header_decode(const uint8_t *patch, size_t size, PuffMap *source, PuffMap *target, size_t *ret_size,
                       Error *error);
