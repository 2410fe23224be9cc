#pragma once

/* Where each byte of a snapshot is: still in the origin, in the store, or nowhere because it is zero. No I/O.
 * A byte that is read from the origin is one that the update leaves alone, so a merge changes nothing that shows. */

#include "storage/storage.h"

/* Each run is a line of a device-mapper table. */
#define MAP_RUNS_MAX 32768
#define MAP_ENCODED_MAX (MAP_RUNS_MAX * 8 + 4096)

typedef enum RunKind {
    RUN_STORE,
    RUN_ORIGIN,
    RUN_ZERO,
} RunKind;

/* It begins where the one before it ends. */
typedef struct Run {
    RunKind kind;
    uint64_t start, end;
    uint64_t stored_at; /* RUN_STORE: where it begins in the store, which holds the encoded map first */
} Run;

typedef struct Map {
    Image image;
    Run *runs; /* the last is the origin's, and has no end */
    size_t n_runs;
    uint64_t store_size;
    Digest id;
} Map;

/* The partition must have passed manifest_check(). */
void map_plan(const Blueprint *blueprint, Map *ret);
void map_done(Map *m);

/* What a store begins with. */
void map_encode(const Map *m, Buffer *out);
/* More may follow the map. */
int map_decode(const uint8_t *data, size_t size, Map *ret, Error *error);

const Run *map_find(const Map *m, uint64_t offset);
