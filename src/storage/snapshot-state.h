#pragma once

/* How far the snapshots have come, and what follows from that for each slot. No I/O. The slots' machine and the
 * initramfs both go by it. */

#include "base/config.h"

/* The marker stores these numbers. */
typedef enum SnapshotPhase {
    SNAPSHOT_UNUSED,  /* no partition has one copy */
    SNAPSHOT_FRESH,   /* there is no marker: the origins belong to whichever slot runs */
    SNAPSHOT_NONE,    /* the origins are the slot's. Any stores are for an update that is not whole yet. */
    SNAPSHOT_READY,   /* the slot is the stores over the origins, and the other slot is the bare origins */
    SNAPSHOT_MERGING, /* the slot is the stores over the origins, and the other slot is gone */
    SNAPSHOT_SPENT,   /* the origins are the slot's, and the stores are to be removed */
} SnapshotPhase;

typedef struct SnapshotState {
    SnapshotPhase phase;
    int slot;
    bool lost; /* a store that the slot needs is missing, or is another */
} SnapshotState;

typedef enum View {
    VIEW_NONE,
    VIEW_ORIGIN,
    VIEW_STORE,
} View;

/* What a slot mounts. */
static inline View snapshot_view(const SnapshotState *s, int slot) {
    if (s->phase <= SNAPSHOT_FRESH)
        return VIEW_ORIGIN;
    if (s->phase == SNAPSHOT_READY || s->phase == SNAPSHOT_MERGING)
        return slot == s->slot ? VIEW_STORE : s->phase == SNAPSHOT_READY ? VIEW_ORIGIN : VIEW_NONE;
    return slot == s->slot ? VIEW_ORIGIN : VIEW_NONE;
}

static inline bool snapshot_has_root(const SnapshotState *s, int slot) {
    return snapshot_view(s, slot) == VIEW_ORIGIN || (snapshot_view(s, slot) == VIEW_STORE && !s->lost);
}
