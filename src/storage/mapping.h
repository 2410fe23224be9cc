#pragma once

/* A partition that has one copy, as a read-only device of the kernel's device-mapper. The system mounts that in every
 * boot, so that the table beneath it can change. */

#include "storage/store.h"

typedef enum MappingState {
    MAPPING_ABSENT,
    MAPPING_ORIGIN, /* it shows the bare origin */
    MAPPING_STORE,
} MappingState;

/* Whether this build, this kernel and this kind of origin allow a mapping at all. */
bool mapping_is_possible(const PartitionConfig *partition);

/* Makes /dev/mapper/update-engine-NAME, or changes what it shows. A NULL store means the bare origin. */
int mapping_load(const PartitionConfig *partition, const Store *store, Error *error);
int mapping_get(const PartitionConfig *partition, MappingState *ret, Error *error);
/* The same, and fails if somebody uses the origin directly: then the running system would not show a snapshot. */
int mapping_check(const PartitionConfig *partition, MappingState *ret, Error *error);

/* A second mapping, which goes away with its last user. */
int mapping_expose(const PartitionConfig *partition, const Store *store, Exposure *ret, Error *error);
