#pragma once

/* Applies the patches of recovery's imgdiff, which look inside deflate streams. */

#include "codec/stream.h"

/* The most that one deflate stream may hold, in the old data or the new. */
#define IMGPATCH_INFLATED_MAX (1 * GIB)

/* Applies an IMGDIFF2 patch, which must produce exactly new_size bytes. The output is right only if our zlib
 * compresses as the patch maker's did, so check its hash. */
int imgpatch(const uint8_t *old, size_t old_size, const uint8_t *patch, size_t patch_size, uint64_t new_size,
             Sink *sink, Error *error);
