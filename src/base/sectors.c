#include "base/sectors.h"

#include <errno.h>
#include <fcntl.h>
#include <inttypes.h>
#include <linux/fs.h>
#include <sys/ioctl.h>
#include <sys/stat.h>
#include <unistd.h>

#include "base/device-name.h"
#include "base/fileio.h"

int disk_open(Disk *d, const char *path, bool writable, Error *error) {
    int sector_size = 512;
    struct stat st;

    if (stat(path, &st) < 0)
        return error_errno(error, ERROR_GENERIC, errno, "cannot open %s", path);
    if (!S_ISBLK(st.st_mode) && !S_ISREG(st.st_mode))
        return error_set(error, ERROR_GENERIC, "%s is neither a block device nor a regular file", path);

    if (device_name_check_unique(path, error) < 0)
        return -1;

    d->path = path;
    d->is_file = S_ISREG(st.st_mode);
    d->fd = open(path, (writable ? O_RDWR : O_RDONLY) | (d->is_file ? 0 : O_DIRECT) | O_CLOEXEC);
    off_t size = d->fd < 0 ? -1 : lseek(d->fd, 0, SEEK_END);
    if (size < 0 || (!d->is_file && ioctl(d->fd, BLKSSZGET, &sector_size) < 0))
        return error_errno(error, ERROR_GENERIC, errno, "cannot open %s%s", path, writable ? " for writing" : "");
    d->size = (uint64_t) size;
    d->sector_size = (size_t) sector_size;
    return 0;
}

void disk_done(Disk *d) {
    closep(&d->fd);
}

uint8_t *disk_read(const Disk *d, uint64_t sector, size_t count, Error *error) {
    uint64_t total = d->size / d->sector_size;
    size_t size = count * d->sector_size;

    if (sector > total || count > total - sector) {
        error_set(error, ERROR_GENERIC, "%s is too small, with %" PRIu64 " bytes", d->path, d->size);
        return NULL;
    }

    _cleanup_free_ uint8_t *data = xmalloc_aligned(size);
    ssize_t n = pread_full(d->fd, data, size, sector * d->sector_size);
    if (n != (ssize_t) size) {
        error_errno(error, ERROR_GENERIC, n < 0 ? errno : ENODATA, "cannot read sector %" PRIu64 " of %s", sector,
                    d->path);
        return NULL;
    }
    return TAKE_PTR(data);
}

int disk_update(const Disk *d, uint64_t sector, size_t count, const uint8_t *data, Error *error) {
    _cleanup_free_ uint8_t *stored = disk_read(d, sector, count, error);
    bool written = false;

    if (!stored)
        return -1;
    for (size_t at = 0; at < count * d->sector_size; at += d->sector_size) {
        if (memcmp(stored + at, data + at, d->sector_size) == 0)
            continue;
        memcpy(stored + at, data + at, d->sector_size);
        if (pwrite_full(d->fd, stored + at, d->sector_size, sector * d->sector_size + at) < 0)
            return error_errno(error, ERROR_GENERIC, errno, "cannot write %s", d->path);
        written = true;
    }
    if (written && fdatasync(d->fd) < 0)
        return error_errno(error, ERROR_GENERIC, errno, "cannot sync %s", d->path);
    return 0;
}
