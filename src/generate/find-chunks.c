#include "generate/find-chunks.h"

#include <stdatomic.h>

int chunk_finder_add(ChunkFinder *f, Chunk c, const uint8_t *plain, Error *error) {
    c.too_large = c.plain_size > f->plain_max;
    c.keep = !c.too_large;
    c.id = c.packed_size;
    if (c.has_tail)
        buffer_append(&c.hints, plain + c.packed_size, c.plain_size - c.packed_size);
    if (c.keep) {
        c.id ^= read_le(sha256_of(plain, c.plain_size).bytes, 8);
        c.stored_at = atomic_fetch_add(&f->spool->size, c.plain_size);
        if (output_write(&f->spool->file, c.stored_at, plain, c.plain_size, error) < 0)
            return -1;
    }
    *APPEND(f->found.items, f->found.n) = c;
    return 0;
}

int chunk_finder_try_lz4(ChunkFinder *f, Extent place, size_t plain_max, PackMode mode, Buffer *plain, Error *error) {
    PackJob job = {{.format = PACK_LZ4, .mode = mode}, plain_max, (size_t) place.count, NULL, 0};
    _cleanup_(buffer_done) Buffer packed = {0}, unpacked = {0};
    BufferSink sink = buffer_sink(&unpacked, plain_max);
    Error damage;

    if (!extent_fits(place, f->data->size) || place.count > 2 * (uint64_t) plain_max)
        return 0;
    if (source_append(f->data, place, &packed, error) < 0)
        return -1;
    if (unpack_all(&job, packed.data, &sink.sink, &damage) < 0 || unpacked.size == 0)
        return 0;
    if (plain)
        buffer_append(plain, unpacked.data, unpacked.size);

    Chunk c = {.start = place.start, .packed_size = packed.size, .plain_size = unpacked.size, .packing = job.packing};
    return chunk_finder_add(f, c, unpacked.data, error) < 0 ? -1 : 1;
}

static int compare_chunks(const void *a, const void *b) {
    const Chunk *x = a, *y = b;

    return x->start != y->start ? compare_u64(&x->start, &y->start) : compare_u64(&x->id, &y->id);
}

/* What seems to start inside a chunk is part of it. */
static void drop_overlaps(Chunks *c) {
    size_t kept = 0;

    if (c->n > 0)
        qsort(c->items, c->n, sizeof(Chunk), compare_chunks);
    for (size_t i = 0; i < c->n; i++)
        if (kept == 0 || c->items[i].start >= extent_end(chunk_packed(&c->items[kept - 1])))
            c->items[kept++] = c->items[i];
        else
            buffer_done(&c->items[i].hints);
    c->n = kept;
}

int layer_find_chunks(Layer *l, bool is_image, uint64_t plain_max, const Workers *workers, Error *error) {
    ChunkFinder f = {l->below, l->spool, plain_max, {0}};
    /* LZ4 blocks have no header to look for. The streams in such a file system are the next layer's. */
    bool ok = (!is_image || (find_erofs_chunks(&f, error) >= 0 && find_squashfs_lz4_blocks(&f, error) >= 0)) &&
              (f.found.n > 0 || find_streams(&f, workers, error) >= 0);

    l->chunks = f.found;
    drop_overlaps(&l->chunks);
    return ok ? 0 : -1;
}
