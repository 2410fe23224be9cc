#include "base/device.h"

#include <errno.h>
#include <fcntl.h>
#include <glob.h>
#include <inttypes.h>
#include <linux/fs.h>
#include <mntent.h>
#include <stdio.h>
#include <sys/file.h>
#include <sys/ioctl.h>
#include <sys/sysmacros.h>
#include <unistd.h>

#include "base/clock.h"
#include "base/fileio.h"
#include "base/io-buffer.h"
#include "base/sysfs.h"
#include "base/ubi-volume.h"

#define ZERO_CHUNK (256 * KIB)
#define SLOW_WRITE_USEC (60 * USEC_PER_MSEC)
#define SLOW_STEP (512 * KIB)
#define QUICK_BYTES_PER_USEC 200
#define HASH_CHUNK (256 * KIB)
#define COPY_CHUNK (256 * KIB)
#define FLASH_ADVICE "name a partition, or on raw flash a UBI volume such as /dev/ubi0_1"
#define RELEASE_ADVICE "unmount or release it, then retry"

/* Where a device's bytes are, after following partitions and loop devices down. */
typedef struct Location {
    dev_t device;
    ino_t inode; /* 0 for a block device, -1 for a character device */
    uint64_t start, size;
} Location;

static bool step_down(Location *l) {
    _cleanup_free_ char *disk =
        sysfs_number(S_IFBLK, l->device, "partition") ? sysfs_text(S_IFBLK, l->device, "../dev") : NULL;
    _cleanup_free_ char *file = sysfs_text(S_IFBLK, l->device, "loop/backing_file");
    unsigned disk_major, disk_minor;
    struct stat st;

    if (disk && sscanf(disk, "%u:%u", &disk_major, &disk_minor) == 2) {
        l->start += 512 * sysfs_number(S_IFBLK, l->device, "start");
        l->device = makedev(disk_major, disk_minor);
        return true;
    }
    if (stat(file, &st) < 0)
        return false;
    l->start += sysfs_number(S_IFBLK, l->device, "loop/offset");
    l->device = S_ISBLK(st.st_mode) ? st.st_rdev : st.st_dev;
    l->inode = S_ISBLK(st.st_mode) ? 0 : st.st_ino;
    return l->inode == 0;
}

static bool locate_path(const char *path, Location *ret) {
    struct stat st;

    if (stat(path, &st) < 0)
        return false;
    if (S_ISCHR(st.st_mode)) {
        *ret = (Location){st.st_rdev, (ino_t) -1, 0, 1};
        return true;
    }
    if (!S_ISBLK(st.st_mode)) {
        *ret = (Location){st.st_dev, st.st_ino, 0, MAX((uint64_t) st.st_size, 1)};
        return true;
    }
    *ret = (Location){st.st_rdev, 0, 0, MAX(512 * sysfs_number(S_IFBLK, st.st_rdev, "size"), 1)};
    for (int depth = 0; depth < 8 && step_down(ret); depth++)
        continue;
    return true;
}

static bool locate(Span span, Location *ret) {
    if (!locate_path(span.path, ret))
        return false;
    ret->start += span.start;
    ret->size = span.size > 0 ? span.size : ret->size;
    return true;
}

bool device_spans_overlap(Span a, Span b) {
    Location x, y;

    return locate(a, &x) && locate(b, &y) && x.device == y.device && x.inode == y.inode && x.start < y.start + y.size &&
           y.start < x.start + x.size;
}

bool device_paths_overlap(const char *a, const char *b) {
    return device_spans_overlap((Span){.path = a}, (Span){.path = b});
}

char *device_find_mount(Span span, bool only_writable) {
    FILE *mounts = setmntent("/proc/self/mounts", "re");
    char strings[2 * PATH_MAX], *folder = NULL;
    struct mntent entry;

    while (!folder && mounts && getmntent_r(mounts, &entry, strings, sizeof(strings)))
        if (startswith(entry.mnt_fsname, "/dev/") && !(only_writable && hasmntopt(&entry, MNTOPT_RO)) &&
            device_spans_overlap((Span){.path = entry.mnt_fsname}, span))
            folder = xstrdup(entry.mnt_dir);
    if (mounts)
        endmntent(mounts);
    return folder;
}

bool device_holds_path(const char *device, const char *path) {
    struct stat node, file = {0}, volume;

    free(nearest_existing(path, &file));
    if (stat(device, &node) < 0)
        return false;
    if (S_ISCHR(node.st_mode))
        return ubi_volume_under(file.st_dev, &volume) && volume.st_rdev == node.st_rdev;
    return S_ISBLK(node.st_mode) && node.st_rdev == file.st_dev;
}

static int report_busy(const char *path, const char *how, Error *error) {
    _cleanup_free_ char *folder = device_find_mount((Span){.path = path}, false);

    if (folder)
        error_advise(error, ERROR_DEVICE, RELEASE_ADVICE, "%s is mounted on %s", path, folder);
    else
        error_advise(error, ERROR_DEVICE, RELEASE_ADVICE, "%s is in use %s", path, how);
    error->errnum = EBUSY;
    return -1;
}

/* The kernel does not guard a file that is mounted through a loop device. */
static bool has_busy_loop_device(const char *path) {
    bool busy = false;
    glob_t nodes = {0};

    glob("/dev/loop[0-9]*", 0, NULL, &nodes);
    for (size_t i = 0; i < nodes.gl_pathc && !busy; i++)
        if (device_paths_overlap(nodes.gl_pathv[i], path)) {
            _cleanup_close_ int fd = open(nodes.gl_pathv[i], O_RDONLY | O_EXCL | O_CLOEXEC);
            busy = fd < 0 && (errno == EBUSY || errno == EACCES);
        }
    globfree(&nodes);
    return busy;
}

static int claim(const Device *d, Error *error) {
    int read_only = 0;

    if (S_ISBLK(d->stat.st_mode)) {
        if (ioctl(d->fd, BLKROGET, &read_only) == 0 && read_only)
            return error_errno(error, ERROR_DEVICE, EROFS, "cannot open %s for writing", d->path);
        return 0;
    }
    if (flock(d->fd, LOCK_EX | LOCK_NB) < 0 && errno == EWOULDBLOCK)
        return report_busy(d->path, "by another process", error);
    return has_busy_loop_device(d->path) ? report_busy(d->path, "through a loop device", error) : 0;
}

int device_open(const char *path, DeviceMode mode, Device **ret, Error *error) {
    _cleanup_(device_freep) Device *d = NEW(Device, 1);
    int flags = (mode == DEVICE_READ ? O_RDONLY : O_RDWR) | O_CLOEXEC;

    *d = (Device){.path = xstrdup(path), .fd = -1, .direct_fd = -1};
    if (stat(path, &d->stat) < 0)
        return error_errno(error, ERROR_DEVICE, errno, "cannot open %s", path);
    if (!S_ISBLK(d->stat.st_mode) && !S_ISREG(d->stat.st_mode))
        return error_advise(error, ERROR_DEVICE, S_ISCHR(d->stat.st_mode) ? FLASH_ADVICE : NULL,
                            "%s is neither a block device nor a regular file", path);

    d->fd = open(path, flags | (mode == DEVICE_WRITE && S_ISBLK(d->stat.st_mode) ? O_EXCL : 0));
    if (d->fd < 0 && errno == EBUSY)
        return report_busy(path, "by the kernel or another process", error);
    off_t size = d->fd < 0 ? -1 : lseek(d->fd, 0, SEEK_END);
    if (size < 0)
        return error_errno(error, ERROR_DEVICE, errno, "cannot open %s%s", path,
                           mode == DEVICE_READ ? "" : " for writing");
    d->size = (uint64_t) size;
    if (mode == DEVICE_WRITE && claim(d, error) < 0)
        return -1;

    /* What the kernel would read ahead is seldom wanted, and would stay in the cache. */
    posix_fadvise(d->fd, 0, 0, POSIX_FADV_RANDOM);

    struct stat first, second;
    d->direct_fd = open(path, flags | O_DIRECT);
    if (fstat(d->fd, &first) < 0 || fstat(d->direct_fd, &second) < 0 || first.st_dev != second.st_dev ||
        first.st_ino != second.st_ino)
        closep(&d->direct_fd);
    *ret = TAKE_PTR(d);
    return 0;
}

int device_check_writable(const Device *d, Error *error) {
    _cleanup_close_ int fd = S_ISBLK(d->stat.st_mode) ? open(d->path, O_RDONLY | O_EXCL | O_CLOEXEC) : -1;

    if (S_ISBLK(d->stat.st_mode) && fd < 0 && errno == EBUSY)
        return report_busy(d->path, "by the kernel or another process", error);
    if (access(d->path, W_OK) < 0)
        return error_errno(error, ERROR_DEVICE, errno, "cannot open %s for writing", d->path);
    return claim(d, error);
}

void device_free(Device *d) {
    if (!d)
        return;
    if (d->ops)
        d->ops->done(d);
    closep(&d->direct_fd);
    closep(&d->fd);
    free(d->path);
    free(d);
}

static int check_range(const Device *d, uint64_t offset, uint64_t size, ErrorCode code, Error *error) {
    if (offset > d->size || size > d->size - offset)
        return error_set(error, code, "%s has %" PRIu64 " bytes, too few for %" PRIu64 " at offset %" PRIu64, d->path,
                         d->size, size, offset);
    return 0;
}

static bool can_go_direct(const Device *d, uint64_t offset, const void *data, size_t size) {
    return d->direct_fd >= 0 && (offset | (uintptr_t) data | size) % DEVICE_ALIGNMENT == 0;
}

static int read_from(const Device *d, bool direct, uint64_t offset, void *data, size_t size, Error *error) {
    if (check_range(d, offset, size, ERROR_GENERIC, error) < 0)
        return -1;
    if (d->ops)
        return d->ops->read(d, offset, data, size, direct, error);

    ssize_t n = pread_full(direct ? d->direct_fd : d->fd, data, size, offset);
    if (n != (ssize_t) size)
        return error_errno(error, ERROR_GENERIC, n < 0 ? errno : ENODATA, "cannot read %s at offset %" PRIu64, d->path,
                           offset);
    return 0;
}

int device_read(const Device *d, uint64_t offset, void *data, size_t size, Error *error) {
    return read_from(d, false, offset, data, size, error);
}

int device_read_uncached(const Device *d, uint64_t offset, void *data, size_t size, Error *error) {
    if (d->ops || can_go_direct(d, offset, data, size)) {
        int r = read_from(d, true, offset, data, size, error);
        if (r == 0 || error->errnum != EINVAL)
            return r;
    }
    /* Up to the end: the kernel keeps a page or folio that the range covers only in part. */
    device_forget(d, offset - offset % (2 * MIB), 0);
    return device_read(d, offset, data, size, error);
}

int device_hash(const Device *d, uint64_t size, Gate *gate, Digest *ret, Error *error) {
    _cleanup_io_buffer_ uint8_t *chunk = io_buffer_new(HASH_CHUNK);
    Sha256 hash;

    sha256_init(&hash);
    for (uint64_t at = 0; at < size; at += HASH_CHUNK) {
        size_t n = (size_t) MIN(size - at, HASH_CHUNK);
        if (gate_pass(gate, error) < 0 || device_read_uncached(d, at, chunk, n, error) < 0)
            return -1;
        sha256_update(&hash, n, chunk);
    }
    *ret = sha256_result(&hash);
    return 0;
}

int device_copy_to_file(const Device *d, uint64_t size, int fd, Error *error) {
    _cleanup_io_buffer_ uint8_t *chunk = io_buffer_new(COPY_CHUNK);

    for (uint64_t at = 0; at < size; at += COPY_CHUNK) {
        size_t n = (size_t) MIN(size - at, COPY_CHUNK);

        if (device_read_uncached(d, at, chunk, n, error) < 0)
            return -1;
        if (!memory_is_zero(chunk, n) && pwrite_full(fd, chunk, n, at) < 0)
            return error_errno(error, errno == ENOSPC ? ERROR_NO_SPACE : ERROR_WRITE, errno, "cannot write");
    }
    return ftruncate(fd, (off_t) size) < 0 ? error_errno(error, ERROR_WRITE, errno, "cannot resize") : 0;
}

/* Another program's read or sync waits for all that is in the medium's queue. So once that is long, writers take turns
 * in small steps, until the medium proves quick. That also keeps each one's bytes together, as SD cards like it. */
static int write_directly(const Device *d, uint64_t offset, const uint8_t *data, size_t size) {
    static pthread_mutex_t turn = PTHREAD_MUTEX_INITIALIZER;
    static _Atomic bool is_slow;
    uint64_t start = now_usec();
    int r = 0;

    if (!is_slow) {
        r = pwrite_full(d->direct_fd, data, size, offset);
        if (now_usec() - start > SLOW_WRITE_USEC)
            is_slow = true;
        return r;
    }
    pthread_mutex_lock(&turn);
    start = now_usec();
    for (size_t done = 0; done < size && r == 0; done += SLOW_STEP)
        r = pwrite_full(d->direct_fd, data + done, MIN(size - done, SLOW_STEP), offset + done);
    if (now_usec() - start < size / QUICK_BYTES_PER_USEC)
        is_slow = false;
    pthread_mutex_unlock(&turn);
    return r;
}

int device_write(const Device *d, uint64_t offset, const void *data, size_t size, Error *error) {
    bool direct = can_go_direct(d, offset, data, size);

    if (check_range(d, offset, size, ERROR_WRITE, error) < 0)
        return -1;
    if (d->ops)
        return d->ops->write(d, offset, data, size, error);
    if (direct && write_directly(d, offset, data, size) == 0)
        return 0;
    if ((direct && errno != EINVAL) || pwrite_full(d->fd, data, size, offset) < 0)
        return error_errno(error, ERROR_WRITE, errno, "cannot write %s at offset %" PRIu64, d->path, offset);
    return 0;
}

/* A slot's free space is mostly zeros from the last time, and an SD card reads faster than it writes, and without wear.
 * From the first chunk that is not, there is no more looking. */
static int write_zeros(const Device *d, uint64_t at, uint64_t end, Error *error) {
    _cleanup_io_buffer_ void *chunk = io_buffer_new(ZERO_CHUNK);
    Error ignored;

    while (end - at >= ZERO_CHUNK && device_read_uncached(d, at, chunk, ZERO_CHUNK, &ignored) == 0 &&
           memory_is_zero(chunk, ZERO_CHUNK))
        at += ZERO_CHUNK;
    memset(chunk, 0, ZERO_CHUNK);
    for (; at < end; at += ZERO_CHUNK)
        if (device_write(d, at, chunk, (size_t) MIN(end - at, ZERO_CHUNK), error) < 0)
            return -1;
    return 0;
}

int device_zero(const Device *d, uint64_t offset, uint64_t size, Error *error) {
    if (check_range(d, offset, size, ERROR_WRITE, error) < 0)
        return -1;
    if (d->ops)
        return d->ops->write(d, offset, NULL, size, error);

    /* On a block device this is "write zeroes, may unmap": it succeeds only where zeros are read back. */
    if (size == 0 || fallocate(d->fd, FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE, (off_t) offset, (off_t) size) == 0)
        return 0;
    return write_zeros(d, offset, offset + size, error);
}

int device_write_sparse(const Device *d, uint64_t offset, const void *data, size_t size, Error *error) {
    return memory_is_zero(data, size) ? device_zero(d, offset, size, error)
                                      : device_write(d, offset, data, size, error);
}

int device_sync(const Device *d, Error *error) {
    if (d->ops)
        return d->ops->sync(d, error);
    return fdatasync(d->fd) < 0 ? error_errno(error, ERROR_WRITE, errno, "cannot sync %s", d->path) : 0;
}

uint64_t device_write_stamp(const Device *d) {
    enum {
        FIELD_SECTORS_WRITTEN = 6,
        FIELD_SECTORS_DISCARDED = 13
    };
    _cleanup_free_ char *counters = S_ISBLK(d->stat.st_mode) ? sysfs_text(S_IFBLK, d->stat.st_rdev, "stat") : NULL;
    uint64_t stamp = 0;
    struct stat st;

    if (d->ops)
        return !d->ops->is_shared;
    if (!S_ISBLK(d->stat.st_mode))
        return fstat(d->fd, &st) < 0 ? 0 : (uint64_t) st.st_ctim.tv_sec * 1000000000 + (uint64_t) st.st_ctim.tv_nsec;
    for (int field = 0, at = 0; counters && field <= FIELD_SECTORS_DISCARDED; field++) {
        char *end;
        uint64_t value = strtoull(counters + at, &end, 10);

        at = (int) (end - counters);
        /* With the accounting off, even the reads stay at 0. */
        stamp += field == 0                                                           ? value > 0
                 : field == FIELD_SECTORS_WRITTEN || field == FIELD_SECTORS_DISCARDED ? value
                                                                                      : 0;
    }
    return stamp;
}

void device_prefetch(const Device *d, uint64_t offset, uint64_t size) {
    if (size > 0)
        posix_fadvise(d->fd, (off_t) offset, (off_t) size, POSIX_FADV_WILLNEED);
}

void device_forget(const Device *d, uint64_t offset, uint64_t size) {
    posix_fadvise(d->fd, (off_t) offset, (off_t) size, POSIX_FADV_DONTNEED);
}
