#pragma once

/* What the kernel says of a UBI volume, and which one lies under a file system. */

#include <sys/stat.h>

#include "base/text.h"

typedef struct UbiVolume {
    Label block_device; /* its read-only view, which need not exist */
    bool is_static;
    bool is_torn; /* a rewrite was cut short, so it cannot be read */
    uint64_t block_size, n_blocks;
    uint64_t data_size; /* of a static volume, what it was last given */
} UbiVolume;

/* False unless the path leads to a volume, such as /dev/ubi0_1. */
bool ubi_volume_describe(const char *path, UbiVolume *ret);
/* Finds the node of the volume under a ubiblock device or a mounted UBIFS, by the device number of either. */
bool ubi_volume_under(dev_t device, struct stat *ret);
