/* A partition that has one copy. The other slot's is a store over it, until merge.c makes the two one. */
#include <errno.h>
#include <fcntl.h>
#include <unistd.h>

#include "base/fileio.h"
#include "storage/kind.h"
#include "storage/mapping.h"
#include "storage/snapshot-set.h"

static int snapshot_open_running(const Volume *volume, Device **ret, Error *error) {
    Store *store = NULL;
    SnapshotState state;

    if (snapshots_read(volume->config, &state, error) < 0 ||
        (snapshot_view(&state, volume->slot) == VIEW_STORE &&
         snapshots_open(volume->config, volume->partition, volume->slot, &store, error) < 0))
        return -1;
    if (!store)
        return device_open(volume->partition->device, DEVICE_READ, ret, error);
    *ret = &store->device;
    return 0;
}

static int snapshot_open_installed(const Volume *volume, Device **ret, Error *error) {
    Store *store;

    if (store_open(volume->config, volume->partition, NULL, &store, error) < 0)
        return !store_is_lost(error) ? -1
                                     : error_advise(error, ERROR_READ_BACK, "apply the update again",
                                                    "its snapshot is lost: %s", error->message);
    *ret = &store->device;
    return 0;
}

static int snapshot_open_target(const Volume *volume, const Blueprint *blueprint, DeviceMode mode, Device **ret,
                                Room *room, Error *error) {
    MappingState state;
    Store *store;

    if (mapping_check(volume->partition, &state, error) < 0 ||
        store_plan(volume->config, volume->partition, blueprint, mode, &store, room, error) < 0)
        return -1;
    *ret = &store->device;
    return 0;
}

static int snapshot_reserve(const Volume *volume, Device *target, Error *error) {
    if (make_directories(volume->config->snapshot.directory, 0755, error) < 0)
        return error_wrap(error, error_is_no_space(error) ? ERROR_NO_SPACE : ERROR_DEVICE, "Directory= of [Snapshot]");
    return store_reserve((Store *) target, error);
}

static int snapshot_begin(_unused_ const Volume *volume, Device *target, Error *error) {
    return store_begin((Store *) target, error);
}

/* Without device-mapper, only a copy can be mounted. It has no name, so nothing is left behind. */
static int expose_copy(const Volume *volume, const Store *store, Exposure *ret, Error *error) {
    const char *folder = volume->config->snapshot.directory;
    _cleanup_close_ int fd = open(folder, O_TMPFILE | O_RDWR | O_CLOEXEC, 0600);

    if (fd < 0)
        error_errno(error, ERROR_MOUNT, errno, "cannot make a file");
    if (fd < 0 || device_copy_to_file(&store->device, store->map.image.size, fd, error) < 0)
        return error_advise(error, error->code, "use a block device and device-mapper, or free some space there",
                            "copying the new image to %s, in order to mount it: %s", folder, error->message);
    ret->path = xasprintf("/proc/%d/fd/%d", (int) getpid(), fd);
    ret->fd = TAKE_FD(fd);
    return 0;
}

static int snapshot_expose(const Volume *volume, Exposure *ret, Error *error) {
    _cleanup_(store_freep) Store *store = NULL;

    if (store_open(volume->config, volume->partition, NULL, &store, error) < 0)
        return -1;
    return mapping_is_possible(volume->partition) ? mapping_expose(volume->partition, store, ret, error)
                                                  : expose_copy(volume, store, ret, error);
}

const StorageKind storage_kind_snapshot = {
    .open_running = snapshot_open_running,
    .open_installed = snapshot_open_installed,
    .open_target = snapshot_open_target,
    .expose = snapshot_expose,
    .reserve = snapshot_reserve,
    .begin = snapshot_begin,
};
