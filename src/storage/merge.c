#include "storage/merge.h"

#include "base/io-buffer.h"
#include "storage/mapping.h"
#include "storage/snapshot-set.h"

/* What is compared, and written if it differs. */
#define CHUNK_SIZE (256 * KIB)
#define STEP_SIZE (4 * MIB)

typedef struct Part {
    const PartitionConfig *config;
    Image image;
    Store *store; /* NULL if it is lost, and the origin needs it no more */
    Device *origin;
} Part;

struct Merge {
    Part parts[SNAPSHOT_PARTITIONS_MAX];
    size_t n_parts;
    bool is_resumed;
    uint8_t *wanted, *present;

    MergeStage stage;
    size_t part;
    uint64_t offset, written;
    Sha256 hash;
};

static int open_part(const Config *config, const Marker *marker, const MarkedStore *marked, Part *p, Error *error) {
    MappingState mapping;

    p->config = config_find_partition(config, marked->partition);
    p->image = marked->image;
    if (!p->config || !p->config->device)
        return error_advise(error, ERROR_MERGE, "give both versions the same [Partition] sections",
                            "partition %s has a snapshot, but no Device=", marked->partition);
    if (snapshots_open(config, p->config, marker->slot, &p->store, error) < 0) {
        if (error->code == ERROR_MERGE)
            error->code = ERROR_TARGET_HASH;
        return -1;
    }
    if (mapping_check(p->config, &mapping, error) < 0)
        return -1;
    if (mapping == MAPPING_ORIGIN && p->store && p->store->map.n_runs > 1)
        return error_advise(error, ERROR_MERGE, "give the initramfs the same engine.conf, and reboot",
                            "the running system shows the bare %s, not its snapshot", p->config->device);
    return device_open(p->config->device, DEVICE_READ, &p->origin, error);
}

int merge_new(const Config *config, Merge **ret, Error *error) {
    Marker marker;

    if (marker_read(config->snapshot.marker, &marker, error) < 0)
        return -1;

    Merge *m = NEW(Merge, 1);
    m->is_resumed = marker.phase == SNAPSHOT_MERGING;
    m->wanted = io_buffer_new(CHUNK_SIZE);
    m->present = io_buffer_new(CHUNK_SIZE);
    for (size_t i = 0; i < marker.n_stores; i++)
        if (open_part(config, &marker, &marker.stores[i], &m->parts[m->n_parts++], error) < 0) {
            merge_free(m);
            return -1;
        }
    *ret = m;
    return 0;
}

void merge_free(Merge *m) {
    if (!m)
        return;
    for (size_t i = 0; i < m->n_parts; i++) {
        store_free(m->parts[i].store);
        device_free(m->parts[i].origin);
    }
    io_buffer_free(m->wanted);
    io_buffer_free(m->present);
    free(m);
}

bool merge_is_resumed(const Merge *m) {
    return m->is_resumed;
}

static void begin_part(Merge *m, size_t part) {
    m->part = part;
    m->offset = 0;
    sha256_init(&m->hash);
}

void merge_begin(Merge *m, MergeStage stage) {
    m->stage = stage;
    begin_part(m, 0);
}

static int hash_step(Merge *m, const Part *p, uint64_t end, Error *error) {
    const Device *d = m->stage == MERGE_VERIFY && p->store ? &p->store->device : p->origin;

    for (size_t n; m->offset < end; m->offset += n) {
        n = (size_t) MIN(end - m->offset, CHUNK_SIZE);
        if (device_read_uncached(d, m->offset, m->wanted, n, error) < 0)
            return -1;
        sha256_update(&m->hash, n, m->wanted);
    }

    Digest digest = sha256_result(&m->hash);
    if (end < p->image.size || digest_equal(&digest, &p->image.hash))
        return 0;
    return error_set(error, ERROR_TARGET_HASH, "partition %s, read from %s, does not have the hash it should",
                     p->config->name, d->path);
}

static int copy_chunk(Merge *m, const Part *p, size_t n, Error *error) {
    if (device_read_uncached(&p->store->device, m->offset, m->wanted, n, error) < 0)
        return -1;
    /* A write may well mend what cannot be read. */
    if (device_read_uncached(p->origin, m->offset, m->present, n, error) == 0 && memcmp(m->wanted, m->present, n) == 0)
        return 0;
    m->written += n;
    return device_write_sparse(p->origin, m->offset, m->wanted, n, error);
}

static int copy_step(Merge *m, Part *p, uint64_t end, Error *error) {
    uint64_t written = m->written;

    if (m->offset == 0) {
        device_free(TAKE_PTR(p->origin));
        if (device_open(p->config->device, DEVICE_WRITE_SHARED, &p->origin, error) < 0)
            return -1;
    }
    for (size_t n; p->store && m->offset < end; m->offset += n) {
        const Run *run = map_find(&p->store->map, m->offset);

        n = (size_t) MIN(MIN(end, run->end) - m->offset, CHUNK_SIZE);
        if (run->kind != RUN_ORIGIN && copy_chunk(m, p, n, error) < 0)
            return -1;
    }
    m->offset = end;
    /* At the end in any case: what a killed merge wrote may still be only in a cache. */
    return m->written > written || end == p->image.size ? device_sync(p->origin, error) : 0;
}

int merge_step(Merge *m, Error *error) {
    if (m->part == m->n_parts)
        return 0;

    Part *p = &m->parts[m->part];
    uint64_t end = MIN(m->offset + STEP_SIZE, p->image.size);
    if ((m->stage == MERGE_COPY ? copy_step(m, p, end, error) : hash_step(m, p, end, error)) < 0)
        return -1;
    if (end == p->image.size)
        begin_part(m, m->part + 1);
    return m->part < m->n_parts;
}

MergeProgress merge_progress(const Merge *m) {
    MergeProgress progress = {.done = m->offset, .written = m->written};

    for (size_t i = 0; i < m->n_parts; i++) {
        progress.total += m->parts[i].image.size;
        progress.done += i < m->part ? m->parts[i].image.size : 0;
    }
    progress.partition = m->part < m->n_parts ? m->parts[m->part].config->name : NULL;
    return progress;
}
