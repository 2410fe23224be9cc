#pragma once

/* Finds deflate data by what it looks like: after a gzip, zlib or zip header, wherever that is. */

#include "generate/view.h"
#include "generate/workers.h"

#define BLOCK_BITS ((uint64_t) BLOCK * 8)
/* Less is not worth its entries in a patch, and may be chance. */
#define STREAM_SIZE_MIN 200

/* A deflate block that puffing and huffing bring back exactly. */
typedef struct Deflate {
    uint64_t first_bit, end_bit; /* in the view */
    uint64_t stream;             /* a hash of the stream that it is part of */
    size_t puff_size;
} Deflate;

/* In order, and not overlapping. */
typedef struct Deflates {
    Deflate *items;
    size_t n;
} Deflates;

/* The size of a header that announces deflate data, or 0. There are at least STREAM_SIZE_MIN bytes. */
size_t deflate_header_size(const uint8_t *data, size_t size);

/* With android, blocks that Android would misread are left out. */
int deflates_find(const View *v, bool android, const Workers *workers, Deflates *ret, Error *error);
/* Drops the streams that both have. Those match as they are, with less work for the device. */
void deflates_drop_common(Deflates *a, Deflates *b);
/* The index of the first that starts at this position or later. */
size_t deflates_from(const Deflates *d, uint64_t position);
void deflates_done(Deflates *d);

static inline Extent deflate_positions(const Deflate *d) {
    return (Extent){d->first_bit / BLOCK_BITS, DIV_ROUND_UP(d->end_bit, BLOCK_BITS) - d->first_bit / BLOCK_BITS};
}
