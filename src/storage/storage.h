#pragma once

/* Where a slot keeps a partition: its volume. Each kind of storage hands out a plain Device, so whoever reads or writes
 * one need not know the kind. Every call may block. */

#include "base/config.h"
#include "base/device.h"
#include "payload/manifest.h"

typedef struct Volume {
    const Config *config;
    const PartitionConfig *partition;
    int slot;
    /* From storage_choose(), for a twin. */
    int half;
    bool is_current; /* the partition that is in use has the image already, and must not be written */
} Volume;

/* What is about to be written, for a kind that stores only what changes. */
typedef struct Blueprint {
    const Partition *partition; /* NULL for a copy of the running slot's */
    uint64_t size;
    uint32_t block_size;
    /* Optional: whether the running slot has the bytes that the operation copies. Otherwise it is taken to. */
    bool (*has_source)(const Operation *op, void *userdata);
    void *userdata;
} Blueprint;

/* What a target borrows from the snapshot directory. */
typedef struct Room {
    uint64_t needed, held;
    bool is_blank; /* it does not hold what an earlier attempt at this blueprint wrote */
} Room;

/* A partition as a block device or file, for as long as this is held. */
typedef struct Exposure {
    char *path;
    int fd;
} Exposure;

/* The bytes that a slot's partition may take up. A twin's halves stand for the slots. */
Span storage_span(const PartitionConfig *partition, int slot);

/* Settles where the image goes, or has gone. Before anything but storage_open_running(). Without one, nothing is read.
 */
int storage_choose(Volume *volume, const Image *image, Gate *gate, Error *error);

/* For reading: the running slot's partition, and the one that an earlier attempt has installed. */
int storage_open_running(const Volume *volume, Device **ret, Error *error);
int storage_open_installed(const Volume *volume, Device **ret, Error *error);

/* Changes nothing. Before the first write, the room must be reserved and the target begun. */
int storage_open_target(const Volume *volume, const Blueprint *blueprint, DeviceMode mode, Device **ret, Room *ret_room,
                        Error *error);
/* Fails with ERROR_NO_SPACE unless there is room for the sum of all targets. */
int storage_check_room(const Config *config, Room total, Error *error);
/* For a target that is written in order: fails unless the operations make a whole image, and there is room for the
 * blocks that they make early. */
int storage_check_order(const Config *config, const Partition *partition, uint32_t block_size, Error *error);
/* Keeps whatever the slot holds. */
int storage_reserve(const Volume *volume, Device *target, Error *error);
/* Gives that up, so the slot must not be bootable any more. */
int storage_begin(const Volume *volume, Device *target, Error *error);

/* Just before the switch, and again if that was cut short. Nothing undoes it. */
int storage_activate(const Volume *volume, Error *error);

/* The installed partition, for a mount. */
int storage_expose(const Volume *volume, Exposure *ret, Error *error);
void exposure_done(Exposure *e);
