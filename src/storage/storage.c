#include "storage/storage.h"

#include <errno.h>
#include <inttypes.h>
#include <sys/statvfs.h>

#include "base/fileio.h"
#include "base/text.h"
#include "base/ubi-volume.h"
#include "storage/kind.h"
#include "storage/region.h"
#include "storage/sequencer.h"

static const StorageKind *kind_of(const Volume *volume) {
    const PartitionConfig *p = volume->partition;
    UbiVolume unused;

    if (!partition_has_slots(p))
        return p->device ? &storage_kind_snapshot : &storage_kind_twin;
    return ubi_volume_describe(p->path[volume->slot], &unused) ? &storage_kind_ubi : &storage_kind_block;
}

Span storage_span(const PartitionConfig *partition, int slot) {
    return partition->disk ? region_half(partition, slot) : (Span){.path = partition->path[slot]};
}

int storage_choose(Volume *volume, const Image *image, Gate *gate, Error *error) {
    return kind_of(volume)->choose ? kind_of(volume)->choose(volume, image, gate, error) : 0;
}

int storage_open_running(const Volume *volume, Device **ret, Error *error) {
    return kind_of(volume)->open_running(volume, ret, error);
}

int storage_open_installed(const Volume *volume, Device **ret, Error *error) {
    return kind_of(volume)->open_installed(volume, ret, error);
}

int storage_open_target(const Volume *volume, const Blueprint *blueprint, DeviceMode mode, Device **ret, Room *ret_room,
                        Error *error) {
    *ret_room = (Room){0};
    return kind_of(volume)->open_target(volume, blueprint, mode, ret, ret_room, error);
}

/* UINT64_MAX where the file system does not say. Not the share that is kept for root: the running system may need it.
 */
static int find_free_space(const char *path, uint64_t *ret, Error *error) {
    struct statvfs fs;
    struct stat st;
    _cleanup_free_ char *folder = nearest_existing(path, &st);

    if (statvfs(folder, &fs) < 0)
        return error_errno(error, ERROR_DEVICE, errno, "cannot look at %s", folder);
    *ret = fs.f_blocks == 0 ? UINT64_MAX : (uint64_t) fs.f_bavail * fs.f_frsize;
    return 0;
}

int storage_check_room(const Config *config, Room total, Error *error) {
    uint64_t available;

    if (total.held >= total.needed)
        return 0;
    if (find_free_space(config->snapshot.directory, &available, error) < 0)
        return -1;
    if (available >= total.needed - total.held)
        return 0;
    return error_advise(error, ERROR_NO_SPACE, "free some space there, then retry",
                        "the snapshot needs %" PRIu64 " bytes (%s) in %s, which has room for %s", total.needed,
                        format_size(total.needed).s, config->snapshot.directory, format_size(available + total.held).s);
}

int storage_check_order(const Config *config, const Partition *partition, uint32_t block_size, Error *error) {
    uint64_t needed, available;

    if (!sequencer_measure(partition, block_size, &needed) || partition->verity.tree.count > 0 ||
        partition->verity.fec.count > 0)
        return error_advise(
            error, ERROR_DEVICE, "make the payload without --verity, or use a dynamic volume",
            "a static UBI volume takes only a whole image, and the payload leaves a part to the device");
    if (needed == 0)
        return 0;
    if (find_free_space(config->state_directory, &available, error) < 0)
        return -1;

    _cleanup_close_ int probe = sequencer_open_file(config->state_directory);
    if (available >= needed && probe >= 0)
        return 0;
    return error_advise(error, ERROR_NO_SPACE, "free some space there, or install the full payload",
                        "a static UBI volume is written in order, and %s cannot hold, in a file without a name, the %s "
                        "that this payload "
                        "makes early",
                        config->state_directory, format_size(needed).s);
}

int storage_reserve(const Volume *volume, Device *target, Error *error) {
    return kind_of(volume)->reserve ? kind_of(volume)->reserve(volume, target, error) : 0;
}

int storage_begin(const Volume *volume, Device *target, Error *error) {
    return kind_of(volume)->begin ? kind_of(volume)->begin(volume, target, error) : 0;
}

int storage_activate(const Volume *volume, Error *error) {
    return kind_of(volume)->activate ? kind_of(volume)->activate(volume, error) : 0;
}

int storage_expose(const Volume *volume, Exposure *ret, Error *error) {
    return kind_of(volume)->expose(volume, ret, error);
}

void exposure_done(Exposure *e) {
    if (e->path)
        closep(&e->fd);
    free(TAKE_PTR(e->path));
}
