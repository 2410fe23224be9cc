#pragma once

/* These append one whole stream. They can only run out of memory, which aborts. */

#include "base/memory.h"

typedef enum Effort {
    EFFORT_QUICK,       /* for --fast, or to see how well the data compresses */
    EFFORT_FAST_DECODE, /* small, but the device's time comes first */
    EFFORT_SMALLEST,
} Effort;

void compress_zstd(const void *data, size_t size, Effort effort, Buffer *out);
/* As Android reads it: without a check, and with a branch filter for x86 or Thumb code where that helps. */
void compress_xz(const void *data, size_t size, Effort effort, Buffer *out);
void compress_brotli(const void *data, size_t size, int quality, Buffer *out);

/* What a quick compressor makes of the data. */
size_t compress_estimate(const void *data, size_t size);
