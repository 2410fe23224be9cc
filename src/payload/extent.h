#pragma once

/* Runs of blocks, and lists of them. */

#include "base/macro.h"

/* A run of blocks. A list of extents is one byte stream, in the order listed. */
typedef struct Extent {
    uint64_t start, count;
} Extent;

typedef struct Extents {
    Extent *items;
    size_t n;
} Extents;

/* Extends the last extent where the new one follows it. Only for lists that were built this way. */
void extents_append(Extents *list, uint64_t start, uint64_t count);
void extents_done(Extents *list);
uint64_t extents_blocks(const Extents *list);
/* One past the highest block. */
uint64_t extents_end(const Extents *list);
/* Orders by start, for qsort(). */
int extent_compare(const void *a, const void *b);
/* The same, but extents that overlap are equal, for bsearch() in a sorted and disjoint list. */
int extent_compare_overlap(const void *a, const void *b);
/* "3-5, 9", cut short with "..." after a few. The caller frees it. */
char *extents_format(const Extents *list);
/* "3+3 9+1 ", for a file. The caller frees it. */
char *extents_export(const Extents *list);
/* Appends what extents_export() wrote, or nothing for NULL. False if it is malformed or reaches beyond the limit. */
bool extents_import(Extents *list, const char *text, uint64_t limit);

static inline uint64_t extent_end(Extent e) {
    return e.start + e.count;
}

static inline bool extent_fits(Extent e, uint64_t blocks) {
    return e.start <= blocks && e.count <= blocks - e.start;
}

static inline bool extent_overlaps(Extent a, Extent b) {
    return a.count > 0 && b.count > 0 && a.start < extent_end(b) && b.start < extent_end(a);
}
