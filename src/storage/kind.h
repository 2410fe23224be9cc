#pragma once

/* What a kind of storage does. storage.h says what each call promises. */

#include "storage/storage.h"

typedef struct StorageKind {
    int (*open_running)(const Volume *volume, Device **ret, Error *error);
    int (*open_installed)(const Volume *volume, Device **ret, Error *error);
    int (*open_target)(const Volume *volume, const Blueprint *blueprint, DeviceMode mode, Device **ret, Room *room,
                       Error *error);
    int (*expose)(const Volume *volume, Exposure *ret, Error *error);

    /* These may be NULL. */
    int (*choose)(Volume *volume, const Image *image, Gate *gate, Error *error);
    int (*reserve)(const Volume *volume, Device *target, Error *error);
    int (*begin)(const Volume *volume, Device *target, Error *error);
    int (*activate)(const Volume *volume, Error *error);
} StorageKind;

extern const StorageKind storage_kind_block, storage_kind_snapshot, storage_kind_twin, storage_kind_ubi;
