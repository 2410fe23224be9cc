#include "generate/excerpt.h"

#include "codec/puff.h"

int excerpt_read(const View *v, const Extents *positions, const Deflates *deflates, Excerpt *ret, Error *error) {
    *ret = (Excerpt){0};
    for (size_t i = 0; i < positions->n; i++) {
        Extent run = positions->items[i];
        uint64_t shift = run.start * BLOCK_BITS - (uint64_t) ret->raw.size * 8;

        for (size_t j = deflates_from(deflates, run.start);
             j < deflates->n && deflates->items[j].end_bit <= extent_end(run) * BLOCK_BITS; j++) {
            Deflate *d = APPEND(ret->deflates.items, ret->deflates.n);
            *d = deflates->items[j];
            d->first_bit -= shift;
            d->end_bit -= shift;
        }
        if (view_read(v, run, &ret->raw, error) < 0)
            return -1;
    }
    return excerpt_puff(ret, error);
}

static void append_gap(Excerpt *e, uint64_t end_bit) {
    uint64_t first_bit = e->map.n > 0 ? e->map.items[e->map.n - 1].end_bit : 0;
    size_t start = e->puffed.size, size = (size_t) puff_gap_size(first_bit, end_bit);

    buffer_append(&e->puffed, e->raw.data + first_bit / 8, size);
    puff_gap_trim(&(Puff){first_bit, end_bit, start, start + size}, 0, e->puffed.data + start, size);
}

int excerpt_puff(Excerpt *e, Error *error) {
    puff_map_done(&e->map);
    buffer_truncate(&e->puffed, 0);
    e->map.size = e->map.puffed_size = e->raw.size;
    if (e->deflates.n == 0)
        return 0;

    for (const Deflate *d = e->deflates.items; d < e->deflates.items + e->deflates.n; d++) {
        append_gap(e, d->first_bit);

        Puff puff = {d->first_bit, d->first_bit, e->puffed.size, 0};
        if (puff_block(e->raw.data, e->raw.size, &puff.end_bit, &e->puffed) != PUFF_EXACT || puff.end_bit != d->end_bit)
            return error_set(error, ERROR_GENERIC, "an image changed while it was read");
        puff.end = e->puffed.size;
        *APPEND(e->map.items, e->map.n) = puff;
    }
    append_gap(e, e->map.size * 8);
    e->map.puffed_size = e->puffed.size;
    return 0;
}

void excerpt_done(Excerpt *e) {
    buffer_done(&e->raw);
    deflates_done(&e->deflates);
    buffer_done(&e->puffed);
    puff_map_done(&e->map);
}
