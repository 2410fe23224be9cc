#include "storage/snapshot-set.h"

#include <bsd/string.h>

#include "base/fileio.h"
#include "base/log.h"
#include "storage/mapping.h"

static SnapshotState state_of(const Marker *m) {
    return (SnapshotState){.phase = m->phase, .slot = m->slot};
}

int snapshots_read(const Config *config, SnapshotState *ret, Error *error) {
    Marker m;

    *ret = (SnapshotState){.phase = SNAPSHOT_UNUSED, .slot = SLOT_NONE};
    if (config->snapshot.n_partitions == 0)
        return 0;
    if (marker_read(config->snapshot.marker, &m, error) < 0)
        return -1;
    *ret = state_of(&m);
    for (const MarkedStore *marked = m.stores; marked < m.stores + m.n_stores; marked++) {
        const PartitionConfig *p = config_find_partition(config, marked->partition);
        _cleanup_(store_freep) Store *store = NULL;
        Error cause;

        ret->lost |=
            !p || !p->device || (store_open(config, p, &marked->id, &store, &cause) < 0 && store_is_lost(&cause));
    }
    return 0;
}

static int mark_stores(const Config *config, Marker *m, Error *error) {
    for (const PartitionConfig *p = config->partitions; p < config->partitions + config->n_partitions; p++) {
        _cleanup_(store_freep) Store *store = NULL;

        if (!p->device)
            continue;
        if (store_open(config, p, NULL, &store, error) < 0)
            return -1;

        MarkedStore *marked = &m->stores[m->n_stores++];
        *marked = (MarkedStore){.id = store->map.id, .image = store->map.image};
        strlcpy(marked->partition, p->name, sizeof(marked->partition));
    }
    return 0;
}

static int remove_stores(const Config *config, Error *error) {
    for (const PartitionConfig *p = config->partitions; p < config->partitions + config->n_partitions; p++) {
        _cleanup_free_ char *path = p->device ? store_path(config, p) : NULL;
        MappingState state;

        if (path && (mapping_get(p, &state, error) < 0 ||
                     (state == MAPPING_STORE && mapping_load(p, NULL, error) < 0) || remove_durably(path, error) < 0))
            return error_wrap(error, ERROR_MERGE, "cannot give back the room of the snapshot");
    }
    return 0;
}

int snapshots_change(const Config *config, SnapshotPhase phase, int slot, Error *error) {
    Marker old, new = {.phase = phase, .slot = slot};

    if (marker_read(config->snapshot.marker, &old, error) < 0)
        return -1;
    if (phase == SNAPSHOT_MERGING) {
        new = old;
        new.phase = phase;
    }
    if ((phase == SNAPSHOT_READY && mark_stores(config, &new, error) < 0) ||
        (old.phase == SNAPSHOT_SPENT && remove_stores(config, error) < 0))
        return -1;
    if (marker_write(config->snapshot.marker, &new, error) == 0)
        return 0;
    return error_wrap(error, ERROR_WRITE, "cannot write the snapshot marker");
}

static bool is_merged(const PartitionConfig *partition, const Image *image) {
    _cleanup_(device_freep) Device *origin = NULL;
    Digest digest;
    Error ignored;

    return device_open(partition->device, DEVICE_READ, &origin, &ignored) == 0 &&
           device_hash(origin, image->size, NULL, &digest, &ignored) == 0 && digest_equal(&digest, &image->hash);
}

int snapshots_open(const Config *config, const PartitionConfig *partition, int slot, Store **ret, Error *error) {
    Marker m;

    if (marker_read(config->snapshot.marker, &m, error) < 0)
        return -1;

    const SnapshotState state = state_of(&m);
    const MarkedStore *marked = marker_find(&m, partition->name);
    if (snapshot_view(&state, slot) == VIEW_NONE)
        return error_advise(error, ERROR_DEVICE, "boot that slot", "partition %s now belongs to slot %s",
                            partition->name, slot_name(m.slot));
    *ret = NULL;
    if (snapshot_view(&state, slot) == VIEW_ORIGIN || !marked ||
        store_open(config, partition, &marked->id, ret, error) == 0)
        return 0;
    if (m.phase == SNAPSHOT_MERGING && is_merged(partition, &marked->image))
        return 0;
    if (!store_is_lost(error))
        return -1;
    if (m.phase != SNAPSHOT_MERGING)
        return error_advise(error, ERROR_MERGE, "boot the other slot, and install the update again",
                            "the snapshot of partition %s is lost: %s", partition->name, error->message);
    return error_advise(error, ERROR_MERGE, "see \"When all else fails\" in update-engine-map(8)",
                        "partition %s is half merged, and its snapshot is lost: %s", partition->name, error->message);
}

static bool has_any_store(const Config *config) {
    for (const PartitionConfig *p = config->partitions; p < config->partitions + config->n_partitions; p++) {
        _cleanup_(store_freep) Store *store = NULL;
        Error ignored;

        if (p->device && store_open(config, p, NULL, &store, &ignored) == 0)
            return true;
    }
    return false;
}

int snapshots_check_wipe(const Config *config, Error *error) {
    SnapshotState state;

    if (snapshots_read(config, &state, error) < 0)
        return -1;
    /* A store gets its map only after the marker is written. */
    if (state.phase == SNAPSHOT_FRESH && has_any_store(config))
        return error_advise(
            error, ERROR_BUSY, "mount the partition that has it, or remove the store if it is a leftover",
            "%s has a store, but the marker %s is missing", config->snapshot.directory, config->snapshot.marker);
    if (state.phase == SNAPSHOT_MERGING)
        return error_advise(error, ERROR_BUSY, "run 'update-enginectl cleanup' to wait for the end",
                            "an update is being merged from %s", config->snapshot.directory);
    if (state.phase == SNAPSHOT_READY && !state.lost)
        return error_advise(error, ERROR_BUSY, "let the update boot and merge, or drop it",
                            "the system in slot %s is a snapshot in %s", slot_name(state.slot),
                            config->snapshot.directory);
    return 0;
}
