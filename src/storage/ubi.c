/* A UBI volume on raw flash. A dynamic one is written an erase block at a time, each atomically, and so resumes like
 * any partition. A static one takes only a whole image, in order. */
#include <errno.h>
#include <fcntl.h>
#include <inttypes.h>
#include <mtd/ubi-user.h>
#include <sys/ioctl.h>
#include <unistd.h>

#include "base/clock.h"
#include "base/fileio.h"
#include "base/log.h"
#include "base/ubi-volume.h"
#include "storage/erase-blocks.h"
#include "storage/kind.h"
#include "storage/sequencer.h"

#define UBIFS_MAGIC 0x06101831
/* A write needs the volume to itself, and udev or a check may be reading it. */
#define BUSY_USEC (5 * USEC_PER_SEC)
#define BUSY_STEP_USEC (20 * USEC_PER_MSEC)

typedef struct Ubi {
    Device device;
    UbiVolume volume;
    int fd;
    uint64_t image_size;

    pthread_mutex_t lock;
    EraseBlocks blocks;  /* of a dynamic volume */
    Sequencer sequencer; /* of a static one */
    bool announced;
} Ubi;

static int request(const Ubi *u, unsigned long command, const void *argument, Error *error) {
    for (uint64_t start = now_usec(); ioctl(u->fd, command, argument) < 0; usleep(BUSY_STEP_USEC))
        if (errno != EBUSY || now_usec() - start > BUSY_USEC)
            return error_errno(error, ERROR_WRITE, errno, "cannot write %s", u->device.path);
    return 0;
}

static int append(void *userdata, const void *data, size_t size, Error *error) {
    const Ubi *u = userdata;

    return write_full(u->fd, data, size) < 0 ? error_errno(error, ERROR_WRITE, errno, "cannot write %s", u->device.path)
                                             : 0;
}

/* The kernel leaves out erased pages at the end, which UBIFS needs in order to write them later. */
static int replace_block(void *userdata, uint64_t number, const void *data, Error *error) {
    const Ubi *u = userdata;
    const struct ubi_leb_change_req change = {.lnum = (int32_t) number, .bytes = (int32_t) u->volume.block_size};

    return request(u, UBI_IOCEBCH, &change, error) < 0 ? -1 : append(userdata, data, (size_t) change.bytes, error);
}

/* Erases the volume, which stays torn until that many bytes have come. */
static int announce(const Ubi *u, uint64_t size, Error *error) {
    return request(u, UBI_IOCVOLUP, &(int64_t){(int64_t) size}, error);
}

/* There is no cache between this and the flash. */
static int read_flash(void *userdata, uint64_t offset, void *data, size_t size, Error *error) {
    const Ubi *u = userdata;
    ssize_t n = pread_full(u->fd, data, size, offset);

    if (n < 0 && errno == EBADF)
        return error_set(error, ERROR_GENERIC, "%s cannot be read, since its last write was cut short", u->device.path);
    if (n != (ssize_t) size)
        return error_errno(error, ERROR_GENERIC, n < 0 ? errno : ENODATA, "cannot read %s at offset %" PRIu64,
                           u->device.path, offset);
    return 0;
}

static int ubi_read(const Device *d, uint64_t offset, void *data, size_t size, _unused_ bool uncached, Error *error) {
    Ubi *u = (Ubi *) d;

    pthread_mutex_lock(&u->lock);
    int r = erase_blocks_read(&u->blocks, offset, data, size, error);
    pthread_mutex_unlock(&u->lock);
    return r;
}

/* Not announced before the first write: an earlier attempt may have finished this volume. */
static int write_static(Ubi *u, uint64_t offset, const void *data, uint64_t size, Error *error) {
    if (!u->announced) {
        log_info("Writing %s from its start: a static UBI volume cannot resume.", u->device.path);
        if (announce(u, u->image_size, error) < 0)
            return -1;
        u->announced = true;
    }
    return sequencer_write(&u->sequencer, offset, data, size, error);
}

static int ubi_write(const Device *d, uint64_t offset, const void *data, uint64_t size, Error *error) {
    Ubi *u = (Ubi *) d;

    /* Not the zeros that fill up the image's last block. */
    if (offset >= u->image_size)
        return 0;
    size = MIN(size, u->image_size - offset);

    pthread_mutex_lock(&u->lock);
    int r = u->volume.is_static ? write_static(u, offset, data, size, error)
                                : erase_blocks_write(&u->blocks, offset, data, size, error);
    pthread_mutex_unlock(&u->lock);
    return r;
}

static int ubi_sync(const Device *d, Error *error) {
    Ubi *u = (Ubi *) d;

    pthread_mutex_lock(&u->lock);
    int r = erase_blocks_flush(&u->blocks, error);
    pthread_mutex_unlock(&u->lock);
    return r == 0 && fsync(u->fd) < 0 ? error_errno(error, ERROR_WRITE, errno, "cannot sync %s", d->path) : r;
}

static void ubi_done(Device *d) {
    Ubi *u = (Ubi *) d;

    erase_blocks_done(&u->blocks);
    sequencer_done(&u->sequencer);
    closep(&u->fd);
}

static const DeviceOps ubi_ops = {
    .read = ubi_read, .write = ubi_write, .sync = ubi_sync, .done = ubi_done, .is_shared = true};

/* The kernel refuses a second writer, such as UBIFS, at once, but a mounted ubiblock only at the first write. */
static int open_for_writing(const char *path, const UbiVolume *volume) {
    _cleanup_close_ int probe = open(volume->block_device.s, O_RDONLY | O_EXCL | O_CLOEXEC);

    return probe < 0 && errno == EBUSY ? -1 : open(path, O_RDWR | O_CLOEXEC);
}

static Ubi *ubi_new(const Volume *volume, Error *error) {
    const char *path = volume->partition->path[volume->slot];
    UbiVolume v;

    if (!ubi_volume_describe(path, &v)) {
        error_set(error, ERROR_DEVICE, "the UBI volume %s has gone", path);
        return NULL;
    }

    Ubi *u = NEW(Ubi, 1);
    *u = (Ubi){
        .device =
            {.ops = &ubi_ops, .path = xstrdup(path), .fd = -1, .direct_fd = -1, .size = v.block_size * v.n_blocks},
        .volume = v,
        .fd = -1,
        .lock = PTHREAD_MUTEX_INITIALIZER,
        .blocks = {.block_size = (size_t) v.block_size, .read = read_flash, .replace = replace_block, .userdata = u},
        .sequencer = {.folder = volume->config->state_directory, .append = append, .userdata = u},
    };
    return u;
}

static Ubi *ubi_open(const Volume *volume, DeviceMode mode, Error *error) {
    Ubi *u = ubi_new(volume, error);

    if (!u)
        return NULL;

    const char *path = u->device.path;
    u->fd = mode == DEVICE_READ ? open(path, O_RDONLY | O_CLOEXEC) : open_for_writing(path, &u->volume);
    if (u->fd >= 0)
        return u;
    if (errno == EBUSY)
        error_advise(error, ERROR_DEVICE, "unmount or release it, then retry", "%s is mounted or in use", path);
    else
        error_errno(error, ERROR_DEVICE, errno, "cannot open %s%s", path, mode == DEVICE_READ ? "" : " for writing");
    device_free(&u->device);
    return NULL;
}

static int ubi_open_running(const Volume *volume, Device **ret, Error *error) {
    Ubi *u = ubi_open(volume, DEVICE_READ, error);

    if (!u)
        return -1;
    if (u->volume.is_static)
        u->device.size = u->volume.data_size;
    *ret = &u->device;
    return 0;
}

static int ubi_open_target(const Volume *volume, const Blueprint *blueprint, DeviceMode mode, Device **ret, Room *room,
                           Error *error) {
    /* A query only measures it, and even a reader would hold up an update that is writing. */
    Ubi *u = mode == DEVICE_READ ? ubi_new(volume, error) : ubi_open(volume, mode, error);

    if (!u)
        return -1;
    u->image_size = blueprint->size;
    u->device.in_order = u->volume.is_static;
    room->is_blank = u->volume.is_torn && !u->volume.is_static;
    *ret = &u->device;
    return 0;
}

static int ubi_open_installed(const Volume *volume, Device **ret, Error *error) {
    Ubi *u = ubi_open(volume, DEVICE_READ, error);

    if (!u)
        return -1;
    *ret = &u->device;
    return 0;
}

/* UBIFS takes what follows its image for free space, so that must read as erased. */
static int erase_after_image(Ubi *u, Error *error) {
    uint64_t first = DIV_ROUND_UP(u->image_size, u->volume.block_size);
    size_t rest = (size_t) (first * u->volume.block_size - u->image_size);
    _cleanup_free_ uint8_t *erased = memset(xmalloc(rest), ERASED, rest);

    for (uint64_t number = first; number < u->volume.n_blocks; number++)
        if (request(u, UBI_IOCEBER, &(int32_t){(int32_t) number}, error) < 0)
            return -1;
    return erase_blocks_write(&u->blocks, u->image_size, erased, rest, error);
}

static int ubi_begin(_unused_ const Volume *volume, Device *target, Error *error) {
    Ubi *u = (Ubi *) target;

    if (u->volume.is_static)
        return u->image_size == 0 ? announce(u, 0, error) : 0;
    return u->volume.is_torn ? announce(u, 0, error) : erase_after_image(u, error);
}

/* Any file system but UBIFS needs a ubiblock device. That stays, and hinders no write while it is not open. */
static int ubi_expose(const Volume *volume, Exposure *ret, Error *error) {
    Ubi *u = ubi_open(volume, DEVICE_READ, error);
    _cleanup_(device_freep) Device *d = u ? &u->device : NULL;
    uint8_t magic[4];

    if (!u || device_read(d, 0, magic, sizeof(magic), error) < 0)
        return -1;

    bool is_ubifs = read_le(magic, sizeof(magic)) == UBIFS_MAGIC;
    if (!is_ubifs && ioctl(u->fd, UBI_IOCVOLCRBLK, &(struct ubi_blkcreate_req){0}) < 0 && errno != EEXIST) {
        error_errno(error, ERROR_MOUNT, errno, "cannot make a block device of %s", d->path);
        error->advice = "build the kernel with CONFIG_MTD_UBI_BLOCK";
        return -1;
    }
    *ret = (Exposure){xstrdup(is_ubifs ? d->path : u->volume.block_device.s), -1};
    return 0;
}

const StorageKind storage_kind_ubi = {
    .open_running = ubi_open_running,
    .open_installed = ubi_open_installed,
    .open_target = ubi_open_target,
    .expose = ubi_expose,
    .begin = ubi_begin,
};
