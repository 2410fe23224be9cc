#pragma once

/* Makes the RECOMPRESS operations of a delta. */

#include "generate/build.h"
#include "generate/view.h"

/* Adds operations for the blocks where that pays, and sets those blocks in written. old_data_blocks is how many
 * blocks of the old view are not zeros. */
int build_recompressed(const Build *b, const View *old, const View *new, size_t old_data_blocks, bool *written,
                       Error *error);
