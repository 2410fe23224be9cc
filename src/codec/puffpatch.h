#pragma once

/* Applies patches between the puffed forms of two pieces of data. */

#include "codec/stream.h"

/* The source's puffs that are kept, beyond the one in use. */
#define PUFF_CACHE_MAX (5 * MIB)

/* Applies a PUFFDIFF patch, which must produce exactly new_size bytes. Beside the cache and what bspatch() takes,
 * it holds one deflate block of each side at a time. */
int puffpatch(Source *old, const uint8_t *patch, size_t patch_size, uint64_t new_size, Sink *sink, Error *error);

/* Roughly the memory that applying this patch takes. */
uint64_t puffpatch_memory(const uint8_t *patch, size_t patch_size, uint64_t old_size, uint64_t new_size);
