#pragma once

/* Applies Android's LZ4DIFF patches, which are between the unpacked forms of two files of an EROFS image. */

#include "codec/stream.h"

/* The patch must produce exactly new_size bytes. Neither file is held as a whole, only a cache of the old one's
 * clusters and a window on the new. If this liblz4 compresses unlike the generator's, the error is ERROR_SOURCE: as
 * with a wrong source block, the payload is sound and only does not fit this device. */
int lz4diff_apply(Source *old, const uint8_t *patch, size_t patch_size, uint64_t new_size, Sink *sink, Error *error);

/* Roughly the memory that applying this patch takes. */
uint64_t lz4diff_memory(const uint8_t *patch, size_t patch_size, uint64_t old_size, uint64_t new_size);
