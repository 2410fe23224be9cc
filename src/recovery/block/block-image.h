#pragma once

/* Runs a transfer list on a device, or checks that it could be run. */

#include "recovery/block/transfer-list.h"
#include "recovery/cause.h"
#include "recovery/package.h"

typedef struct BlockImageJob {
    const TransferList *list;
    const Device *device;
    Package *package;
    const char *new_data_entry, *patch_entry;
    const char *stash_directory; /* for this list and device alone */
    bool verify_only;
    void (*on_progress)(void *userdata, double fraction);
    void *userdata;

    /* Results. */
    uint64_t bytes_written, bytes_stashed;
    Cause cause;
} BlockImageJob;

int block_image_run(BlockImageJob *job, Error *error);
