#pragma once

#include "codec/stream.h"

/* Applies a BSDIFF40 or BSDF2 patch, which must produce exactly new_size bytes, in constant memory.
 * patch_size may overstate the patch: its last stream ends by itself. */
int bspatch(Source *old, const uint8_t *patch, size_t patch_size, uint64_t new_size, Sink *sink, Error *error);
