#pragma once

/* The header of an LZ4DIFF patch: where the LZ4 clusters of the old and the new data are, and how to make the new. */

#include "base/error.h"

/* For a cluster that is held in memory. The first is also the limit of EROFS. */
#define CLUSTER_PACKED_MAX MIB
#define CLUSTER_UNPACKED_MAX (64 * MIB)
#define CLUSTERS_MAX 1000000

typedef enum Lz4Algorithm {
    LZ4_ALGORITHM_FAST = 1,
    LZ4_ALGORITHM_HC = 2,
} Lz4Algorithm;

/* One LZ4 block and its padding, or, if both sizes are equal, data that is stored as it is. */
typedef struct Cluster {
    uint64_t start, size; /* unpacked */
    uint64_t packed_start, packed_size;
    /* These point into the patch, or are NULL. The SHA-256 is of what the generator's liblz4 made, and the fix-up is a
     * bsdiff patch from that to what the image has. */
    const uint8_t *hash, *fixup;
    size_t fixup_size;
} Cluster;

typedef struct ClusterMap {
    Cluster *items; /* without gaps; what the header leaves out at the end is one more, stored */
    size_t n;
    uint64_t size, listed_size; /* unpacked, with and without that one */
    uint64_t algorithm;         /* an Lz4Algorithm, if a cluster of the new data needs one */
    int level;
    bool pads_in_front;
} ClusterMap;

typedef struct Lz4diffHeader {
    ClusterMap source, target;
    bool puffin; /* whether the inner patch is puffin's or bsdiff's */
} Lz4diffHeader;

/* The maps then cover exactly old_size and new_size packed bytes. The caller releases the header, also on failure. */
int lz4diff_header_decode(const uint8_t *patch, size_t size, uint64_t old_size, uint64_t new_size, Lz4diffHeader *h,
                          Error *error);
void lz4diff_header_done(Lz4diffHeader *h);

/* Where the inner patch starts. Never beyond size, whatever the data. */
size_t lz4diff_header_size(const uint8_t *patch, size_t size);

static inline bool cluster_is_stored(const Cluster *c) {
    return c->size == c->packed_size;
}
