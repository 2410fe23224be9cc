#include "codec/puffpatch.h"

#include <sys/queue.h>

#include "codec/bspatch.h"
#include "codec/deflate.h"
#include "codec/puff-map.h"
#include "codec/puff.h"

typedef struct CachedPuff {
    uint8_t *data;
    TAILQ_ENTRY(CachedPuff) by_use;
} CachedPuff;

/* The old data in its puffed form. */
typedef struct PuffedSource {
    Source source;
    Source *old;
    PuffMap map;
    CachedPuff *cache;               /* one for each puff of the map */
    TAILQ_HEAD(, CachedPuff) by_use; /* those with data, the most recently used last */
    uint64_t cached_size;
    Buffer deflate, puff;
} PuffedSource;

/* Takes the new data in its puffed form. */
typedef struct HuffingSink {
    Sink sink;
    Sink *out;
    PuffMap map;
    size_t index; /* the puff that is being collected, or that follows the gap */
    uint64_t at;  /* in the puffed form */
    uint64_t bit; /* in the output */
    Buffer puff;
    BitWriter bits;
} HuffingSink;

static void puffed_source_done(PuffedSource *s) {
    for (size_t i = 0; s->cache && i < s->map.n; i++)
        free(s->cache[i].data);
    free(s->cache);
    puff_map_done(&s->map);
    buffer_done(&s->deflate);
    buffer_done(&s->puff);
}

static size_t puff_size(const Puff *puff) {
    return (size_t) (puff->end - puff->start);
}

static void make_room(PuffedSource *s, size_t size) {
    for (CachedPuff *oldest; s->cached_size + size > PUFF_CACHE_MAX && (oldest = TAILQ_FIRST(&s->by_use));) {
        TAILQ_REMOVE(&s->by_use, oldest, by_use);
        s->cached_size -= puff_size(&s->map.items[oldest - s->cache]);
        free(TAKE_PTR(oldest->data));
    }
}

static int fail_source(Error *error) {
    return error_set(error, ERROR_OPERATION, "the source has no such deflate block as the puffin patch says");
}

/* Into s->puff. */
static int load_puff(PuffedSource *s, const Puff *puff, Error *error) {
    uint64_t size = puff_gap_size(puff->first_bit, puff->end_bit);
    uint64_t bit = puff->first_bit % 8, end_bit = bit + (puff->end_bit - puff->first_bit);

    /* No byte of a puff stands for more than 16 bits. */
    if (size > 2 * puff_size(puff) + 2)
        return fail_source(error);
    buffer_truncate(&s->deflate, 0);
    buffer_truncate(&s->puff, 0);
    if (s->old->read(s->old, puff->first_bit / 8, buffer_extend(&s->deflate, (size_t) size), (size_t) size, error) < 0)
        return -1;
    while (bit < end_bit && s->puff.size < puff_size(puff))
        if (puff_block(s->deflate.data, s->deflate.size, &bit, &s->puff) == PUFF_INVALID)
            return fail_source(error);
    if (bit != end_bit || s->puff.size != puff_size(puff))
        return fail_source(error);

    return 0;
}

static int read_puff(PuffedSource *s, size_t index, uint64_t offset, uint8_t *data, size_t size, Error *error) {
    CachedPuff *entry = &s->cache[index];

    if (entry->data)
        TAILQ_REMOVE(&s->by_use, entry, by_use);
    else {
        if (load_puff(s, &s->map.items[index], error) < 0)
            return -1;
        make_room(s, s->puff.size);
        entry->data = xmemdup(s->puff.data, s->puff.size);
        s->cached_size += s->puff.size;
    }
    TAILQ_INSERT_TAIL(&s->by_use, entry, by_use);
    memcpy(data, entry->data + offset, size);
    return 0;
}

static int read_gap(PuffedSource *s, const Puff *gap, uint64_t offset, uint8_t *data, size_t size, Error *error) {
    if (s->old->read(s->old, gap->first_bit / 8 + offset, data, size, error) < 0)
        return -1;
    puff_gap_trim(gap, offset, data, size);
    return 0;
}

/* The first puff that ends after the offset, or n. */
static size_t find_puff(const PuffMap *m, uint64_t offset) {
    size_t low = 0;

    for (size_t high = m->n; low < high;) {
        size_t middle = low + (high - low) / 2;
        if (m->items[middle].end <= offset)
            low = middle + 1;
        else
            high = middle;
    }
    return low;
}

static int puffed_read(Source *source, uint64_t offset, void *data, size_t size, Error *error) {
    PuffedSource *s = CONTAINER_OF(source, PuffedSource, source);

    for (size_t done = 0, n; done < size; done += n, offset += n) {
        size_t index = find_puff(&s->map, offset);
        Puff gap = puff_map_gap(&s->map, index);
        uint8_t *to = (uint8_t *) data + done;

        n = (size_t) MIN(size - done, (offset < gap.end ? gap.end : s->map.items[index].end) - offset);
        if ((offset < gap.end ? read_gap(s, &gap, offset - gap.start, to, n, error)
                              : read_puff(s, index, offset - gap.end, to, n, error)) < 0)
            return -1;
    }
    return 0;
}

static void huffing_sink_done(HuffingSink *s) {
    puff_map_done(&s->map);
    buffer_done(&s->puff);
    buffer_done(&s->bits.bytes);
}

static int flush_bits(HuffingSink *s, Error *error) {
    Buffer *bytes = &s->bits.bytes;

    if (bytes->size > 0 && s->out->write(s->out, bytes->data, bytes->size, error) < 0)
        return -1;
    buffer_truncate(bytes, 0);
    return 0;
}

/* This and the next return how many of the bytes they took. */
static ssize_t write_gap(HuffingSink *s, const Puff *gap, const uint8_t *data, size_t size, Error *error) {
    size_t whole = s->bit % 8 == 0 ? (size_t) MIN(size, (gap->end_bit - s->bit) / 8) : 0;

    if (whole > 0) {
        s->bit += (uint64_t) whole * 8;
        return s->out->write(s->out, data, whole, error) < 0 ? -1 : (ssize_t) whole;
    }

    unsigned count = (unsigned) MIN(8 - s->bit % 8, gap->end_bit - s->bit);
    bit_writer_put(&s->bits, low_bits(data[0], count), count);
    s->bit += count;
    return flush_bits(s, error) < 0 ? -1 : 1;
}

static ssize_t write_puff(HuffingSink *s, const uint8_t *data, size_t size, Error *error) {
    const Puff *puff = &s->map.items[s->index];
    size_t n = MIN(size, puff_size(puff) - s->puff.size);

    buffer_append(&s->puff, data, n);
    if (s->puff.size < puff_size(puff))
        return (ssize_t) n;
    if (!huff_blocks(s->puff.data, s->puff.size, &s->bits) ||
        (s->bit / 8 + s->bits.bytes.size) * 8 + s->bits.n_pending != puff->end_bit)
        return error_set(error, ERROR_OPERATION, "the puffin patch makes an invalid deflate block");
    buffer_truncate(&s->puff, 0);
    s->bit = puff->end_bit;
    s->index++;
    return flush_bits(s, error) < 0 ? -1 : (ssize_t) n;
}

/* bspatch() writes no more than the puffed size, so after the last gap nothing comes. */
static int huffing_write(Sink *sink, const void *data, size_t size, Error *error) {
    HuffingSink *s = CONTAINER_OF(sink, HuffingSink, sink);

    for (const uint8_t *from = data; size > 0;) {
        Puff gap = puff_map_gap(&s->map, s->index);
        ssize_t n = s->at < gap.end ? write_gap(s, &gap, from, size, error) : write_puff(s, from, size, error);

        if (n < 0)
            return -1;
        s->at += (size_t) n;
        from += n;
        size -= (size_t) n;
    }
    return 0;
}

int puffpatch(Source *old, const uint8_t *patch, size_t patch_size, uint64_t new_size, Sink *sink, Error *error) {
    _cleanup_(puffed_source_done) PuffedSource from = {.old = old, .map.size = old->size};
    _cleanup_(huffing_sink_done) HuffingSink to = {.sink = {huffing_write}, .out = sink, .map.size = new_size};
    size_t header_size;

    if (puff_header_decode(patch, patch_size, &from.map, &to.map, &header_size, error) < 0)
        return -1;
    from.source = (Source){puffed_read, from.map.puffed_size};
    from.cache = NEW(CachedPuff, from.map.n);
    TAILQ_INIT(&from.by_use);
    return bspatch(&from.source, patch + header_size, patch_size - header_size, to.map.puffed_size, &to.sink, error);
}

/* Puffs are nearly twice as large as their deflate blocks. */
uint64_t puffpatch_memory(const uint8_t *patch, size_t patch_size, uint64_t old_size, uint64_t new_size) {
    size_t inner = patch_size < 8 ? patch_size : (size_t) MIN(8 + read_be(patch + 4, 4), patch_size);

    return MIN(2 * old_size, PUFF_CACHE_MAX) +
           bspatch_memory(patch + inner, patch_size - inner, new_size + new_size / 2);
}
