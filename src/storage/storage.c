#include "storage/storage.h"

#include <errno.h>
#include <inttypes.h>
#include <sys/statvfs.h>

#include "base/fileio.h"
#include "base/text.h"
#include "storage/kind.h"

static const StorageKind *kind_of(const Volume *volume) {
    return volume->partition->device ? &storage_kind_snapshot : &storage_kind_block;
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

int storage_check_room(const Config *config, Room total, Error *error) {
    struct statvfs fs;
    struct stat st;

    if (total.held >= total.needed)
        return 0;

    _cleanup_free_ char *folder = nearest_existing(config->snapshot.directory, &st);
    if (statvfs(folder, &fs) < 0)
        return error_errno(error, ERROR_DEVICE, errno, "cannot look at %s", folder);

    /* Not the share that is kept for root: the running system may need it. */
    uint64_t available = (uint64_t) fs.f_bavail * fs.f_frsize + total.held;
    if (fs.f_blocks == 0 || available >= total.needed)
        return 0;
    return error_advise(error, ERROR_NO_SPACE, "free some space there, then retry",
                        "the snapshot needs %" PRIu64 " bytes (%s) in %s, which has room for %s", total.needed,
                        format_size(total.needed).s, config->snapshot.directory, format_size(available).s);
}

int storage_reserve(const Volume *volume, Device *target, Error *error) {
    return kind_of(volume)->reserve ? kind_of(volume)->reserve(volume, target, error) : 0;
}

int storage_begin(const Volume *volume, Device *target, Error *error) {
    return kind_of(volume)->begin ? kind_of(volume)->begin(target, error) : 0;
}

int storage_expose(const Volume *volume, Exposure *ret, Error *error) {
    return kind_of(volume)->expose(volume, ret, error);
}

void exposure_done(Exposure *e) {
    if (e->path)
        closep(&e->fd);
    free(TAKE_PTR(e->path));
}
