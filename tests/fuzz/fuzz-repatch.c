/* The data of a RECOMPRESS operation. The input is u16 old size, u16 new size, u16 recipe size, the old data, the
 * recipe and the patch. The recipe is compressed here, so that mutations reach it. */
#include "codec/repatch.h"
#include "fuzz.h"
#include "generate/compress.h"

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size) {
    ByteReader r = {data, size, false};
    const uint8_t *sizes = byte_reader_take(&r, 6);

    if (!sizes)
        return 0;

    size_t old_size = (size_t) read_le(sizes, 2), new_size = (size_t) read_le(sizes + 2, 2);
    size_t recipe_size = (size_t) read_le(sizes + 4, 2);
    MemorySource old = memory_source(byte_reader_take(&r, old_size), old_size);
    const uint8_t *recipe = byte_reader_take(&r, recipe_size);
    if (!recipe)
        return 0;

    _cleanup_(buffer_done) Buffer whole = {0}, result = {0};
    BufferSink sink = buffer_sink(&result, SIZE_MAX);
    Error error;

    buffer_append(&whole, REPATCH_MAGIC "\0\0\0\0", REPATCH_HEADER_SIZE);
    compress_brotli(recipe, recipe_size, 0, &whole);
    write_le(whole.data + 4, 4, whole.size - REPATCH_HEADER_SIZE);
    buffer_append(&whole, r.data, r.left);

    int failed = repatch(&old.source, whole.data, whole.size, new_size, 8 * MIB, NULL, &sink.sink, &error);
    if (result.size > new_size ||
        (failed ? error.code != ERROR_OPERATION && error.code != ERROR_SOURCE : result.size != new_size))
        abort();
    return 0;
}
