#pragma once

/* Brings the file systems that the snapshots are on into the initramfs, where nobody else sees them. */

#include "base/error.h"

typedef struct Fstab Fstab;

/* From now on the process has mounts of its own, which go away with it. A NULL path mounts nothing. */
int fstab_new(const char *path, uint64_t timeout_usec, Fstab **ret, Error *error);
void fstab_free(Fstab *f);
DEFINE_CLEANUP(Fstab *, fstab_free);

/* Waits for a path under /dev, and for any other mounts what the table has for it. */
int fstab_reach(Fstab *f, const char *path, Error *error);
