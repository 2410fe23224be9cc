#include "payload/batch.h"

#include "base/memory.h"

/* From this size on, a write of its own costs less than the copy. */
#define LARGE_WRITE (128 * KIB)

void batch_expect(Batch *b, const Extents *blocks, uint32_t block_size) {
    for (size_t i = 0; b->source && i < blocks->n; i++)
        if (blocks->items[i].count > 0)
            extents_append(&b->prefetched, blocks->items[i].start * block_size, blocks->items[i].count * block_size);
}

void batch_prefetch(const Batch *b) {
    for (size_t i = 0; i < b->prefetched.n; i++)
        device_prefetch(b->source, b->prefetched.items[i].start, b->prefetched.items[i].count);
}

static int write_now(const Batch *b, uint64_t offset, const void *data, uint64_t size, Error *error) {
    return data ? device_write(b->target, offset, data, (size_t) size, error)
                : device_zero(b->target, offset, size, error);
}

int batch_flush(Batch *b, Error *error) {
    size_t size = b->size;

    b->size = 0;
    return size > 0 ? write_now(b, b->offset, memory_is_zero(b->buffer, size) ? NULL : b->buffer, size, error) : 0;
}

int batch_write(Batch *b, uint64_t offset, const void *data, uint64_t size, Error *error) {
    if ((offset != b->offset + b->size || size >= LARGE_WRITE || b->size + size > BATCH_GATHER_MAX) &&
        batch_flush(b, error) < 0)
        return -1;
    if (size >= LARGE_WRITE)
        return write_now(b, offset, data, size, error);

    if (!b->buffer)
        b->buffer = xmalloc_aligned_within(BATCH_GATHER_MAX, &b->allocation);
    if (b->size == 0)
        b->offset = offset;
    if (data)
        memcpy(b->buffer + b->size, data, (size_t) size);
    else
        memset(b->buffer + b->size, 0, (size_t) size);
    b->size += (size_t) size;
    return 0;
}

void batch_done(Batch *b) {
    for (size_t i = 0; i < b->prefetched.n; i++)
        device_forget(b->source, b->prefetched.items[i].start, b->prefetched.items[i].count);
    extents_done(&b->prefetched);
    decoder_free(b->decoder);
    free(b->allocation);
}
