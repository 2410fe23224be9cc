/* A model of storage/ and update-engine-map for one partition that has one copy. */
#include "world.h"

SnapshotState root_facts(const Root *r) {
    bool needs_store = r->phase == SNAPSHOT_READY || r->phase == SNAPSHOT_MERGING;

    return (SnapshotState){r->phase, r->phase <= SNAPSHOT_FRESH ? SLOT_NONE : r->slot, needs_store && r->store == 0};
}

int root_mount(const World *w, int slot) {
    const Root *r = &w->root;
    const SnapshotState state = root_facts(r);

    if (r->phase == SNAPSHOT_UNUSED)
        return w->slots[slot].release;
    if (snapshot_view(&state, slot) != VIEW_STORE)
        return snapshot_view(&state, slot) == VIEW_ORIGIN ? r->origin : -1;
    return r->store ? r->store : r->phase == SNAPSHOT_MERGING && r->origin == w->slots[slot].release ? r->origin : -1;
}

/* The store was lost in mid-merge, from which nothing can bring a device back. */
bool root_is_ruined(const World *w) {
    return w->root.phase == SNAPSHOT_MERGING && root_mount(w, w->root.slot) < 0;
}

bool root_change(World *w, SnapshotPhase phase, int slot, const char **violation) {
    Root *r = &w->root;

    if (phase == SNAPSHOT_READY && r->store == 0)
        return false;
    if (phase == SNAPSHOT_MERGING && r->phase != phase && !w->slots[slot].vouched)
        *violation = "rule 6: the one copy is given up for a system that has not passed its check";
    if (r->phase == SNAPSHOT_SPENT)
        r->store = r->has_store = 0;
    r->phase = (uint8_t) phase;
    r->slot = (uint8_t) slot;
    if (w->up && root_mount(w, w->running) < 0 && phase != SNAPSHOT_MERGING)
        *violation = "rule 6: the running slot loses its root";
    /* What cannot boot is not known to work. */
    if (root_mount(w, !w->running) < 0)
        w->slots[!w->running].vouched = w->slots[!w->running].switched = false;
    return true;
}
