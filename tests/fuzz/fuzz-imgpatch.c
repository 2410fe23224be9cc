/* The input is the sizes of the old and the new data, two bytes each, then the old data and the patch. */
#include <assert.h>

#include "codec/imgpatch.h"
#include "fuzz.h"

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size) {
    if (size < 4 || read_le(data, 2) > size - 4)
        return 0;

    size_t old_size = (size_t) read_le(data, 2), new_size = (size_t) read_le(data + 2, 2);
    _cleanup_free_ uint8_t *old = xmemdup(data + 4, old_size);
    _cleanup_(buffer_done) Buffer out = {0};
    BufferSink sink = buffer_sink(&out, SIZE_MAX);
    Error error;
    int r = imgpatch(old, old_size, data + 4 + old_size, size - 4 - old_size, new_size, &sink.sink, &error);

    assert(r < 0 ? out.size <= new_size : out.size == new_size);
    return 0;
}
