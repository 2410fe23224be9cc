#include "storage/marker.h"

#include <errno.h>
#include <libgen.h>
#include <unistd.h>

#include "base/device.h"
#include "base/fileio.h"

/* Two copies, overwritten in place one after the other. Each has the magic; the phase, the slot and the number of
 * stores in a byte each; from ENTRIES_AT the stores; and at its end the SHA-256 of the rest. */
#define MAGIC "UEMARKR1"
#define ENTRIES_AT 16
#define CHECKSUM_AT (MARKER_COPY_SIZE - sizeof(Digest))

typedef struct Entry {
    char partition[PARTITION_NAME_MAX];
    Digest id, image_hash;
    uint8_t image_size[8];
} Entry;

_Static_assert(ENTRIES_AT + SNAPSHOT_PARTITIONS_MAX * sizeof(Entry) <= CHECKSUM_AT, "the stores must fit");

static void encode(const Marker *m, uint8_t *copy) {
    Entry *entries = (Entry *) (copy + ENTRIES_AT);

    memset(copy, 0, MARKER_COPY_SIZE);
    memcpy(copy, MAGIC, sizeof(MAGIC));
    copy[8] = (uint8_t) m->phase;
    copy[9] = (uint8_t) m->slot;
    copy[10] = (uint8_t) m->n_stores;
    for (size_t i = 0; i < m->n_stores; i++) {
        entries[i] = (Entry){.id = m->stores[i].id, .image_hash = m->stores[i].image.hash};
        memcpy(entries[i].partition, m->stores[i].partition, strlen(m->stores[i].partition));
        write_le(entries[i].image_size, 8, m->stores[i].image.size);
    }
    *(Digest *) (copy + CHECKSUM_AT) = sha256_of(copy, CHECKSUM_AT);
}

static bool decode(const uint8_t *copy, Marker *ret) {
    const Entry *entries = (const Entry *) (copy + ENTRIES_AT);
    Digest checksum = sha256_of(copy, CHECKSUM_AT);

    if (memcmp(copy, MAGIC, 8) != 0 || memcmp(copy + CHECKSUM_AT, &checksum, sizeof(Digest)) != 0 ||
        copy[8] < SNAPSHOT_NONE || copy[8] > SNAPSHOT_SPENT || copy[9] >= N_SLOTS || copy[10] > SNAPSHOT_PARTITIONS_MAX)
        return false;
    *ret = (Marker){.phase = (SnapshotPhase) copy[8], .slot = copy[9], .n_stores = copy[10]};
    for (size_t i = 0; i < ret->n_stores; i++) {
        ret->stores[i] = (MarkedStore){
            .id = entries[i].id,
            .image = {.present = true, .size = read_le(entries[i].image_size, 8), .hash = entries[i].image_hash}};
        memcpy(ret->stores[i].partition, entries[i].partition, PARTITION_NAME_MAX);
    }
    return true;
}

int marker_decode(const uint8_t data[static MARKER_SIZE], Marker *ret) {
    if (decode(data, ret))
        return 0;
    if (decode(data + MARKER_COPY_SIZE, ret))
        return 1;
    /* The very first write goes to the second copy, and may be torn. */
    *ret = (Marker){.phase = SNAPSHOT_FRESH, .slot = SLOT_NONE};
    return memory_is_zero(data, MARKER_COPY_SIZE) ? 0 : -1;
}

/* Returns the copy that counts. */
static int load(const Device *d, Marker *ret, Error *error) {
    uint8_t data[MARKER_SIZE] = {0};

    if (device_read(d, 0, data, (size_t) MIN(d->size, MARKER_SIZE), error) < 0)
        return -1;

    int copy = marker_decode(data, ret);
    return copy >= 0 ? copy
                     : error_advise(error, ERROR_MERGE, "see \"When all else fails\" in update-engine-map(8)",
                                    "%s is not a snapshot marker, or both its copies are damaged", d->path);
}

int marker_read(const char *path, Marker *ret, Error *error) {
    _cleanup_(device_freep) Device *d = NULL;
    _cleanup_free_ char *folder = xstrdup(path);

    if (device_open(path, DEVICE_READ, &d, error) == 0)
        return load(d, ret, error) < 0 ? -1 : 0;
    if (error->errnum != ENOENT || startswith(path, "/dev/") || access(dirname(folder), F_OK) < 0) {
        error->advice = "mount the partition that has the snapshot marker, or mend Marker=";
        return -1;
    }
    *ret = (Marker){.phase = SNAPSHOT_FRESH, .slot = SLOT_NONE};
    return 0;
}

int marker_write(const char *path, const Marker *m, Error *error) {
    _cleanup_(device_freep) Device *d = NULL;
    uint8_t data[MARKER_SIZE];
    struct stat st;
    Marker old;

    encode(m, data);
    memcpy(data + MARKER_COPY_SIZE, data, MARKER_COPY_SIZE);
    if (!startswith(path, "/dev/") && (stat(path, &st) < 0 ? errno == ENOENT : S_ISREG(st.st_mode) && st.st_size == 0))
        return write_file_atomic(path, data, sizeof(data), 0644, error);
    if (device_open(path, DEVICE_WRITE_SHARED, &d, error) < 0)
        return -1;

    /* The copy that counts goes last, so one of the two is whole at any time. */
    int current = load(d, &old, error);
    if (current < 0)
        return -1;
    for (int i = 1; i >= 0; i--)
        if (device_write(d, (uint64_t) (current ^ i) * MARKER_COPY_SIZE, data, MARKER_COPY_SIZE, error) < 0 ||
            device_sync(d, error) < 0)
            return -1;
    return 0;
}

const MarkedStore *marker_find(const Marker *m, const char *partition) {
    for (size_t i = 0; i < m->n_stores; i++)
        if (streq(m->stores[i].partition, partition))
            return &m->stores[i];
    return NULL;
}
