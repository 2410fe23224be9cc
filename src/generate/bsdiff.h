#pragma once

/* Writes matches as a patch, in Android's format or the compact one. */

#include "generate/align.h"
#include "generate/compress.h"

typedef enum PatchFormat {
    PATCH_ANDROID, /* BSDF2, with brotli */
    PATCH_COMPACT,
} PatchFormat;

/* Appends a patch. */
void bsdiff_encode(const Buffer *old, const Buffer *new, const Matches *matches, PatchFormat format, Effort effort,
                   Buffer *out);
