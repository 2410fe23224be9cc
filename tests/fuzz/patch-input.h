#pragma once

/* The input of the patch targets: u16 old size, u16 new size, the old data, the patch. The seeds keep their
 * brotli streams uncompressed, so that mutations reach the patch itself. */

#include "codec/stream.h"

typedef int (*Patcher)(Source *old, const uint8_t *patch, size_t patch_size, uint64_t new_size, Sink *sink,
                       Error *error);

static inline void fuzz_patcher(Patcher patcher, const uint8_t *data, size_t size) {
    if (size < 4 || read_le(data, 2) > size - 4)
        return;

    size_t old_size = (size_t) read_le(data, 2), new_size = (size_t) read_le(data + 2, 2);
    /* A copy, so that the sanitizer sees a read past its end. */
    _cleanup_free_ uint8_t *old_data = xmemdup(data + 4, old_size);
    _cleanup_(buffer_done) Buffer result = {0};
    MemorySource old = memory_source(old_data, old_size);
    BufferSink sink = buffer_sink(&result, SIZE_MAX);
    Error error;

    int r = patcher(&old.source, data + 4 + old_size, size - 4 - old_size, new_size, &sink.sink, &error);
    if (result.size > new_size || (r == 0 ? result.size != new_size : error.code != ERROR_OPERATION))
        abort();
}
