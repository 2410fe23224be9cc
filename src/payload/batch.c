#include "payload/batch.h"

#include <assert.h>

#include "base/io-buffer.h"

void batch_expect(Batch *b, const Extents *blocks, uint32_t block_size) {
    for (size_t i = 0; b->source && i < blocks->n; i++)
        if (blocks->items[i].count > 0)
            extents_append(&b->prefetched, blocks->items[i].start * block_size, blocks->items[i].count * block_size);
}

void batch_prefetch(const Batch *b) {
    for (size_t i = 0; i < b->prefetched.n; i++)
        device_prefetch(b->source, b->prefetched.items[i].start, b->prefetched.items[i].count);
}

int batch_flush(Batch *b, Error *error) {
    size_t size = b->size;

    b->size = 0;
    if (size == 0)
        return 0;
    return device_write_sparse(b->target, b->offset, b->buffer, size, error);
}

int batch_write(Batch *b, uint64_t offset, const void *data, size_t size, Error *error) {
    assert(size < BATCH_OPERATION_LIMIT);
    if ((offset != b->offset + b->size || b->size + size > BATCH_GATHER_MAX) && batch_flush(b, error) < 0)
        return -1;

    if (!b->buffer)
        b->buffer = io_buffer_new(BATCH_GATHER_MAX);
    if (b->size == 0)
        b->offset = offset;
    if (data)
        memcpy(b->buffer + b->size, data, size);
    else
        memset(b->buffer + b->size, 0, size);
    b->size += size;
    return 0;
}

void batch_done(Batch *b) {
    for (size_t i = 0; i < b->prefetched.n; i++)
        device_forget(b->source, b->prefetched.items[i].start, b->prefetched.items[i].count);
    extents_done(&b->prefetched);
    decoder_free(b->decoder);
    io_buffer_free(b->buffer);
}
