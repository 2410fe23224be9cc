#pragma once

/* The marker: the one fact about the snapshots that nothing else can tell. Without it a half-merged origin looks like
 * a whole one, so it is kept apart from the stores and the state, in a file or a small partition. */

#include "payload/manifest.h"
#include "storage/snapshot-state.h"

#define MARKER_COPY_SIZE 4096
#define MARKER_SIZE (2 * MARKER_COPY_SIZE)

typedef struct MarkedStore {
    char partition[PARTITION_NAME_MAX + 1];
    Digest id;
    Image image;
} MarkedStore;

typedef struct Marker {
    SnapshotPhase phase;
    int slot;
    MarkedStore stores[SNAPSHOT_PARTITIONS_MAX]; /* while it is ready or merging */
    size_t n_stores;
} Marker;

/* A missing or blank one is SNAPSHOT_FRESH. A missing folder is an error, since it may just not be mounted. */
int marker_read(const char *path, Marker *ret, Error *error);
/* Power-safe even on FAT, and needs no free space after the first time. */
int marker_write(const char *path, const Marker *m, Error *error);
/* Returns which of the two copies counts, or -1 if neither is whole. */
int marker_decode(const uint8_t data[static MARKER_SIZE], Marker *ret);

/* NULL for a partition that has no store. */
const MarkedStore *marker_find(const Marker *m, const char *partition);
