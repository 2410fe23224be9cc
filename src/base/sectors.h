#pragma once

/* Whole-sector reads and writes on a disk that may be in use. */

#include "base/error.h"

/* A few sectors of a disk whose partitions are in use, which a Device would refuse. The page cache is bypassed:
 * it would write back whole pages, with stale copies of a neighbouring partition's sectors. */
typedef struct Disk {
    const char *path;
    int fd;
    uint64_t size;
    size_t sector_size;
    bool is_file;
} Disk;

#define DISK_INIT                                                                                                      \
    { .fd = -1 }

int disk_open(Disk *d, const char *path, bool writable, Error *error);
void disk_done(Disk *d);
/* Returns whole sectors, which the caller frees, or NULL. */
uint8_t *disk_read(const Disk *d, uint64_t sector, size_t count, Error *error);
/* Writes the sectors that differ, and syncs if there were any. */
int disk_update(const Disk *d, uint64_t sector, size_t count, const uint8_t *data, Error *error);
