#include "storage/store.h"

#include <errno.h>
#include <fcntl.h>
#include <inttypes.h>
#include <sys/file.h>
#include <unistd.h>

#include "base/fileio.h"
#include "base/io-buffer.h"
#include "base/text.h"

#define COMPARE_CHUNK (64 * KIB)

/* The part of a range that lies in one run. */
typedef struct Piece {
    RunKind kind;
    uint64_t at, size; /* in the origin or the store */
} Piece;

static Piece find_piece(const Store *s, uint64_t offset, uint64_t size) {
    const Run *r = map_find(&s->map, offset);

    return (Piece){r->kind, r->kind == RUN_STORE ? r->stored_at + offset - r->start : offset,
                   MIN(size, r->end - offset)};
}

static int read_piece(const Store *s, Piece p, void *data, bool uncached, Error *error) {
    const Device *from = p.kind == RUN_ORIGIN ? s->origin : p.kind == RUN_STORE ? s->file : NULL;

    if (from)
        return (uncached ? device_read_uncached : device_read)(from, p.at, data, (size_t) p.size, error);
    memset(data, 0, (size_t) p.size);
    return 0;
}

static int store_read(const Device *d, uint64_t offset, void *data, size_t size, bool uncached, Error *error) {
    const Store *s = (const Store *) d;

    for (size_t done = 0; done < size;) {
        Piece p = find_piece(s, offset + done, size - done);

        if (read_piece(s, p, (uint8_t *) data + done, uncached, error) < 0)
            return -1;
        done += (size_t) p.size;
    }
    return 0;
}

/* Where the store has no room, a write succeeds only if it would change nothing. */
static int check_unchanged(const Store *s, Piece p, const uint8_t *data, Error *error) {
    if (p.kind == RUN_ZERO && !data)
        return 0;

    _cleanup_free_ uint8_t *chunk = xmalloc(COMPARE_CHUNK);
    for (uint64_t done = 0; done < p.size; done += COMPARE_CHUNK) {
        size_t n = (size_t) MIN(p.size - done, COMPARE_CHUNK);

        if (read_piece(s, (Piece){p.kind, p.at + done, n}, chunk, false, error) < 0)
            return -1;
        if (data ? memcmp(chunk, data + done, n) != 0 : !memory_is_zero(chunk, n))
            return error_advise(error, ERROR_WRITE, "check the storage, then retry or install the full payload",
                                "the update changes %s near offset %" PRIu64 ", where the snapshot has no room for it",
                                s->origin->path, p.at + done);
    }
    if (p.kind == RUN_ORIGIN)
        device_forget(s->origin, p.at, p.size);
    return 0;
}

/* Not device_zero(), whose holes would give back reserved room. A fresh store is all zeros already. */
static int zero_stored(const Store *s, Piece p, Error *error) {
    _cleanup_io_buffer_ uint8_t *chunk = io_buffer_new(COMPARE_CHUNK);

    for (uint64_t done = 0; done < p.size; done += COMPARE_CHUNK) {
        size_t n = (size_t) MIN(p.size - done, COMPARE_CHUNK);

        if (device_read_uncached(s->file, p.at + done, chunk, n, error) < 0 ||
            (!memory_is_zero(chunk, n) && device_write(s->file, p.at + done, memset(chunk, 0, n), n, error) < 0))
            return -1;
    }
    return 0;
}

static int store_write(const Device *d, uint64_t offset, const void *data, uint64_t size, Error *error) {
    const Store *s = (const Store *) d;

    for (uint64_t done = 0; done < size;) {
        Piece p = find_piece(s, offset + done, size - done);
        const uint8_t *part = data ? (const uint8_t *) data + done : NULL;

        if ((p.kind != RUN_STORE ? check_unchanged(s, p, part, error)
             : part              ? device_write(s->file, p.at, part, (size_t) p.size, error)
                                 : zero_stored(s, p, error)) < 0)
            return -1;
        done += p.size;
    }
    return 0;
}

static int store_sync(const Device *d, Error *error) {
    return device_sync(((const Store *) d)->file, error);
}

static void store_done(Device *d) {
    Store *s = (Store *) d;

    device_free(s->origin);
    device_free(s->file);
    map_done(&s->map);
}

static const DeviceOps store_ops = {.read = store_read, .write = store_write, .sync = store_sync, .done = store_done};

char *store_path(const Config *config, const PartitionConfig *partition) {
    return xasprintf("%s/%s.store", config->snapshot.directory, partition->name);
}

static int store_new(const Config *config, const PartitionConfig *partition, Store **ret, Error *error) {
    Device *origin;

    if (device_open(partition->device, DEVICE_READ, &origin, error) < 0)
        return -1;
    *ret = NEW(Store, 1);
    (*ret)->origin = origin;
    (*ret)->device = (Device){
        .ops = &store_ops, .path = store_path(config, partition), .fd = -1, .direct_fd = -1, .size = origin->size};
    return 0;
}

void store_free(Store *s) {
    if (s)
        device_free(&s->device);
}

static int read_map(const Device *file, Map *ret, Error *error) {
    size_t size = (size_t) MIN(file->size, MAP_ENCODED_MAX);
    _cleanup_free_ uint8_t *data = xmalloc(size + 1);

    if (device_read(file, 0, data, size, error) < 0)
        return -1;
    if (map_decode(data, size, ret, error) < 0)
        return error_prefix(error, "%s", file->path);
    return file->size >= ret->store_size ? 0 : error_set(error, ERROR_GENERIC, "%s is cut short", file->path);
}

int store_open(const Config *config, const PartitionConfig *partition, const Digest *id, Store **ret, Error *error) {
    _cleanup_(store_freep) Store *s = NULL;

    if (store_new(config, partition, &s, error) < 0 || device_open(s->device.path, DEVICE_READ, &s->file, error) < 0 ||
        read_map(s->file, &s->map, error) < 0)
        return -1;
    if ((id && !digest_equal(id, &s->map.id)) || s->map.image.size > s->origin->size)
        return error_set(error, ERROR_GENERIC, "%s belongs to another update", s->device.path);
    *ret = TAKE_PTR(s);
    return 0;
}

bool store_is_lost(const Error *error) {
    return error->errnum == 0 || error->errnum == ENOENT;
}

int store_plan(const Config *config, const PartitionConfig *partition, const Blueprint *blueprint, DeviceMode mode,
               Store **ret, Room *ret_room, Error *error) {
    _cleanup_(store_freep) Store *s = NULL;
    _cleanup_(map_done) Map earlier = {0};
    Error ignored;

    if (store_new(config, partition, &s, error) < 0)
        return -1;
    map_plan(blueprint, &s->map);
    if (device_open(s->device.path, mode, &s->file, error) < 0 && error->errnum != ENOENT)
        return -1;
    *ret_room = (Room){
        .needed = s->map.store_size,
        .held = s->file ? MIN((uint64_t) s->file->stat.st_blocks * 512, s->map.store_size) : 0,
        .is_blank = !s->file || read_map(s->file, &earlier, &ignored) < 0 || !digest_equal(&earlier.id, &s->map.id),
    };
    if (ret_room->is_blank)
        device_free(TAKE_PTR(s->file));
    *ret = TAKE_PTR(s);
    return 0;
}

static int allocate(const char *path, uint64_t size, Error *error) {
    _cleanup_close_ int fd = open(path, O_RDWR | O_CREAT | O_NOFOLLOW | O_CLOEXEC, 0600);
    struct stat before;

    if (fd < 0 || flock(fd, LOCK_EX | LOCK_NB) < 0 || fstat(fd, &before) < 0)
        return error_errno(error, errno == ENOSPC ? ERROR_NO_SPACE : ERROR_DEVICE, errno, "cannot open %s", path);

    int r = posix_fallocate(fd, 0, (off_t) size);
    if (r == 0 && fsync(fd) == 0)
        return sync_parent_directory(path, error);
    error_errno(error, ERROR_WRITE, r != 0 ? r : errno, "cannot reserve the %" PRIu64 " bytes (%s) that %s needs", size,
                format_size(size).s, path);
    if (error_is_no_space(error) || error->errnum == EFBIG) {
        error->code = ERROR_NO_SPACE;
        error->advice = "free some space there, then retry";
    }
    /* A part of the room is of no use to us, and the disk is full now. */
    if ((before.st_size == 0 ? unlink(path) : ftruncate(fd, before.st_size)) < 0)
        error->advice = "remove that file";
    return -1;
}

int store_reserve(Store *s, Error *error) {
    device_free(TAKE_PTR(s->file));
    if (allocate(s->device.path, s->map.store_size, error) < 0)
        return -1;
    return device_open(s->device.path, DEVICE_WRITE, &s->file, error);
}

int store_begin(Store *s, Error *error) {
    _cleanup_(buffer_done) Buffer encoded = {0};

    map_encode(&s->map, &encoded);
    if (ftruncate(s->file->fd, (off_t) s->map.store_size) < 0)
        return error_errno(error, ERROR_WRITE, errno, "cannot resize %s", s->file->path);
    s->file->size = s->map.store_size;
    return device_write(s->file, 0, encoded.data, encoded.size, error) < 0 ? -1 : device_sync(s->file, error);
}
