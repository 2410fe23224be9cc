#pragma once

/* Applies the patches of transfer lists and scripts. */

#include "recovery/sha1.h"

/* Applies a bsdiff or imgdiff patch in memory, and checks the result, so that nothing wrong is ever written. */
int patch_apply(const Buffer *old, const Buffer *patch, size_t new_size, Sha1 new_hash, Buffer *out, Error *error);
