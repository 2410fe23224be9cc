/* A partition of which each slot has a copy: a block device, or a file that stands in for one. */
#include "storage/kind.h"

static const char *path_of(const Volume *volume) {
    return volume->partition->path[volume->slot];
}

static int block_open(const Volume *volume, Device **ret, Error *error) {
    return device_open(path_of(volume), DEVICE_READ, ret, error);
}

static int block_open_target(const Volume *volume, _unused_ const Blueprint *blueprint, DeviceMode mode, Device **ret,
                             _unused_ Room *room, Error *error) {
    return device_open(path_of(volume), mode, ret, error);
}

static int block_expose(const Volume *volume, Exposure *ret, _unused_ Error *error) {
    *ret = (Exposure){xstrdup(path_of(volume)), -1};
    return 0;
}

const StorageKind storage_kind_block = {
    .open_running = block_open,
    .open_installed = block_open,
    .open_target = block_open_target,
    .expose = block_expose,
};
