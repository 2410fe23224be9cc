#pragma once

/* The snapshots of all partitions that have one copy. They move from phase to phase together. When is for slots/ to
 * decide. Every call may block. */

#include "storage/marker.h"
#include "storage/store.h"

int snapshots_read(const Config *config, SnapshotState *ret, Error *error);
/* Durable once it returns. To leave SNAPSHOT_SPENT, the running system is first taken off the stores, and they are
 * removed. */
int snapshots_change(const Config *config, SnapshotPhase phase, int slot, Error *error);

/* What a slot is to mount for one partition: a store, or NULL for the bare origin. Fails where that is no whole system.
 * A lost store gives ERROR_MERGE. Telling may take a read of the whole origin. */
int snapshots_open(const Config *config, const PartitionConfig *partition, int slot, Store **ret, Error *error);

/* Fails, with the reason, while the system depends on the snapshot directory. */
int snapshots_check_wipe(const Config *config, Error *error);
