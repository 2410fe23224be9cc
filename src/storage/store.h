#pragma once

/* One partition's snapshot, as a Device: the origin, the file that stores what differs, and the map between them.
 * It never writes to the origin. */

#include "storage/map.h"

typedef struct Store {
    Device device; /* device_free() frees the store */
    Device *origin;
    Device *file; /* NULL until there is room for the map's data */
    Map map;
} Store;

/* The caller frees it. */
char *store_path(const Config *config, const PartitionConfig *partition);

/* What an earlier attempt has left, for reading. With an id, it must be that very one. */
int store_open(const Config *config, const PartitionConfig *partition, const Digest *id, Store **ret, Error *error);
/* Whether store_open() failed for good, and not because something could not be read just now. */
bool store_is_lost(const Error *error);
/* For a new snapshot. It changes nothing. */
int store_plan(const Config *config, const PartitionConfig *partition, const Blueprint *blueprint, DeviceMode mode,
               Store **ret, Room *ret_room, Error *error);
/* The file only grows, and keeps its contents. */
int store_reserve(Store *s, Error *error);
/* Puts the new map into the file. */
int store_begin(Store *s, Error *error);

void store_free(Store *s);
DEFINE_CLEANUP(Store *, store_free);
