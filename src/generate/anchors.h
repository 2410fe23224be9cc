#pragma once

/* An index of the old image by content. An anchor is a place where the hash of the last bytes has a rare form, so
 * the same content has the same anchors wherever it lies. Each anchor leads to the units that have it. A unit is a
 * position of the view or, numbered after those, a deflate block, whose anchors are those of its puff. */

#include "generate/deflates.h"

#define ANCHOR_UNITS_MAX 16

typedef struct Anchor {
    uint32_t key;
    uint32_t place; /* an offset in the data, or in the index a unit */
} Anchor;

typedef struct Anchors {
    Anchor *items;
    size_t n;
} Anchors;

typedef struct AnchorIndex {
    const View *view;
    const Deflates *deflates;
    unsigned spacing_log; /* of the mean distance between anchors */
    uint64_t gear[256];
    Anchor *entries;   /* by bucket */
    uint32_t *buckets; /* where each starts */
    unsigned bucket_bits;
} AnchorIndex;

/* data_blocks is how many blocks of the view are not zeros. The view and the deflates are borrowed. */
int anchor_index_build(const View *v, const Deflates *deflates, size_t data_blocks, const Workers *workers,
                       const char *label, AnchorIndex *ret, Error *error);
void anchor_index_done(AnchorIndex *index);
/* Returns how many units it found. */
size_t anchor_index_find(const AnchorIndex *index, uint32_t key, uint32_t ret_units[ANCHOR_UNITS_MAX]);

/* Appends the anchors of some data. */
void anchors_collect(const AnchorIndex *index, const uint8_t *data, size_t size, Anchors *out);
void anchors_done(Anchors *a);
