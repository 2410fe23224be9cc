#pragma once

/* Applies one operation to a partition. */

#include "base/device.h"
#include "base/gate.h"
#include "payload/batch.h"
#include "payload/manifest.h"

/* Where the operations of one partition read and write. */
typedef struct ApplyContext {
    uint32_t block_size;
    const Device *source; /* NULL where no operation reads one */
    const Device *target;
    Gate *gate;                 /* or NULL */
    _Atomic uint64_t *progress; /* or NULL; grows by the bytes written */
    /* Or NULL. Remembers an operation whose data decoded to zeros: Android's full payloads repeat one for all the
     * free space, and the others need neither decoding nor writing. */
    _Atomic(const Operation *) *zeros;
    uint32_t unfit_formats; /* from recompression_find_unfit(); operations that use one fail at once */
    Batch *batch; /* or NULL. It must have been told of the operations' sources, and is to be flushed after them. */
} ApplyContext;

/* Refuses, by name, a type that this build cannot apply. */
int operation_check_supported(const Operation *op, Error *error);

/* Compares the data with the manifest's hash. It must pass before operation_apply() sees the data. */
int operation_check_data(const Operation *op, const void *data, Error *error);

/* Compares the source blocks with the manifest's hash, where there is one. */
int operation_check_source(const ApplyContext *c, const Operation *op, Error *error);

/* Applies one operation of a checked manifest, from any thread. Wrong or unreadable source blocks give ERROR_SOURCE,
 * and so does a compressor that makes other bytes than the generator's. */
int operation_apply(const ApplyContext *c, const Operation *op, const void *data, Error *error);

/* Roughly the memory that operation_apply() takes, beside the data. */
uint64_t operation_memory(const Operation *op, const void *data, uint32_t block_size);
