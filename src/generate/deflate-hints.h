#pragma once

/* Works out the hints with which codec/pack-deflate.c gives back a deflate stream. */

#include "base/memory.h"

/* False where they would be too long to pay, as with the wrong level or another compressor than gzip or zlib. */
bool deflate_hints_make(const Buffer *packed, const Buffer *plain, unsigned level, Buffer *out);
