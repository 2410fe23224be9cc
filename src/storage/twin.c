/* A boot partition that the firmware knows one copy of. The new image goes into the hidden half of a region, and the
 * partition table is pointed at it with the switch. The table is all the state there is. */
#include "base/log.h"
#include "base/loop-device.h"
#include "storage/kind.h"
#include "storage/region.h"

typedef struct Half {
    Device device;
    Device *disk;
    uint64_t start;
} Half;

static int half_read(const Device *d, uint64_t offset, void *data, size_t size, bool uncached, Error *error) {
    const Half *h = (const Half *) d;

    return (uncached ? device_read_uncached : device_read)(h->disk, h->start + offset, data, size, error);
}

static int half_write(const Device *d, uint64_t offset, const void *data, uint64_t size, Error *error) {
    const Half *h = (const Half *) d;

    return data ? device_write(h->disk, h->start + offset, data, (size_t) size, error)
                : device_zero(h->disk, h->start + offset, size, error);
}

static int half_sync(const Device *d, Error *error) {
    return device_sync(((const Half *) d)->disk, error);
}

static void half_done(Device *d) {
    device_free(((Half *) d)->disk);
}

static const DeviceOps half_ops = {.read = half_read, .write = half_write, .sync = half_sync, .done = half_done};

static int half_open(const PartitionConfig *config, int half, DeviceMode mode, Device **ret, Error *error) {
    Span span = region_half(config, half);
    Device *disk;

    if (device_open(span.path, mode, &disk, error) < 0)
        return -1;

    Half *h = NEW(Half, 1);
    *h = (Half){.device = {.ops = &half_ops, .fd = -1, .direct_fd = -1, .size = span.size}, disk, span.start};
    h->device.path = xasprintf("the %s half of the region on %s", half == 0 ? "first" : "second", span.path);
    *ret = &h->device;
    return 0;
}

static int twin_open_running(const Volume *volume, Device **ret, Error *error) {
    _cleanup_(region_done) Region region = REGION_INIT;

    if (region_load(&region, volume->partition, false, error) < 0)
        return -1;
    return half_open(volume->partition, region.half, DEVICE_READ, ret, error);
}

/* So an attempt that was cut off after the table had changed goes on, and an unchanged loader is not put at risk. */
static int twin_choose(Volume *volume, const Image *image, Gate *gate, Error *error) {
    _cleanup_(region_done) Region region = REGION_INIT;
    _cleanup_(device_freep) Device *visible = NULL;
    Digest digest;

    if (region_load(&region, volume->partition, false, error) < 0 ||
        half_open(volume->partition, region.half, DEVICE_READ, &visible, error) < 0)
        return -1;
    volume->is_current = image && image->size <= visible->size &&
                         device_hash(visible, image->size, gate, &digest, error) == 0 &&
                         digest_equal(&digest, &image->hash);
    volume->half = volume->is_current ? region.half : !region.half;
    return gate_pass(gate, error);
}

static int twin_open_installed(const Volume *volume, Device **ret, Error *error) {
    return half_open(volume->partition, volume->half, DEVICE_READ, ret, error);
}

/* Whoever has it writable keeps something there, perhaps the boot state itself. */
static int check_not_writable(const Volume *volume, Error *error) {
    _cleanup_free_ char *folder = device_find_mount(region_half(volume->partition, !volume->half), true);

    return !folder ? 0
                   : error_advise(error, ERROR_DEVICE, "keep the boot state elsewhere, and mount it read-only",
                                  "it is mounted writable on %s, and what is written there would be lost", folder);
}

/* The kernel keeps a partition's old place until the reboot. */
static int check_hidden(const Volume *volume, Error *error) {
    _cleanup_free_ char *folder = device_find_mount(region_half(volume->partition, volume->half), false);

    return !folder ? 0
                   : error_advise(error, ERROR_DEVICE, "unmount it or reboot, then retry",
                                  "the half that an earlier update has left is still mounted on %s", folder);
}

static int twin_open_target(const Volume *volume, _unused_ const Blueprint *blueprint, DeviceMode mode, Device **ret,
                            _unused_ Room *room, Error *error) {
    if (volume->is_current)
        return twin_open_installed(volume, ret, error);
    if (check_not_writable(volume, error) < 0 || check_hidden(volume, error) < 0)
        return -1;
    return half_open(volume->partition, volume->half, mode == DEVICE_READ ? mode : DEVICE_WRITE_SHARED, ret, error);
}

static int point(const Volume *volume, int half, Error *error) {
    _cleanup_(region_done) Region region = REGION_INIT;

    return region_load(&region, volume->partition, true, error) < 0 ? -1 : region_point(&region, half, error);
}

/* After a cut between a GPT's two copies, the backup still points at the half that is about to be written. */
static int twin_begin(const Volume *volume, _unused_ Device *target, Error *error) {
    return volume->is_current ? 0 : point(volume, !volume->half, error);
}

static int twin_activate(const Volume *volume, Error *error) {
    if (!volume->is_current && check_not_writable(volume, error) < 0)
        return -1;
    if (point(volume, volume->half, error) < 0)
        return -1;
    if (!volume->is_current)
        log_info("Partition %s is replaced, for both slots.", volume->partition->name);
    return 0;
}

static int twin_expose(const Volume *volume, Exposure *ret, Error *error) {
    return loop_device_attach(region_half(volume->partition, volume->half), false, &ret->path, &ret->fd, error);
}

const StorageKind storage_kind_twin = {
    .open_running = twin_open_running,
    .open_installed = twin_open_installed,
    .open_target = twin_open_target,
    .expose = twin_expose,
    .choose = twin_choose,
    .begin = twin_begin,
    .activate = twin_activate,
};
