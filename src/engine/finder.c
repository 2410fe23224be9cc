#include "engine/finder.h"

#include <stdatomic.h>

#include "base/io-buffer.h"
#include "payload/index.h"

/* A piece is given up after this many places that only looked like it, which bounds the work on repetitive data. */
#define MISSES_MAX 8
/* For a read that is widened to aligned ends, and for the largest block beyond a chunk. */
#define MARGIN (64 * KIB + 2 * DEVICE_ALIGNMENT)

typedef struct Search {
    const Finder *finder;
    Place where;
    uint64_t offset;
    Scratch *scratch;
} Search;

Scratch scratch_make(void) {
    return (Scratch){io_buffer_new(PIECE_SIZE_MAX + MARGIN), io_buffer_new(FINDER_CHUNK + MARGIN)};
}

void scratch_done(Scratch *s) {
    io_buffer_free(s->piece);
    io_buffer_free(s->chunk);
}

/* Past the page cache, whose contents are the running system's. Zeros follow the end, as they do an image's. */
static bool read_slot(const Finder *f, Place where, uint64_t offset, uint8_t *data, size_t size) {
    const Device *d = where == PLACE_RUNNING ? f->context.source : f->context.target;
    size_t lead = offset % DEVICE_ALIGNMENT, wide = ROUND_UP(lead + size, DEVICE_ALIGNMENT);
    Error ignored;

    if (offset >= d->size)
        return false;

    size_t present = (size_t) MIN(wide, d->size - (offset - lead));
    if (device_read_uncached(d, offset - lead, data, present, &ignored) < 0)
        return false;
    memset(data + present, 0, wide - present);
    if (lead > 0)
        memmove(data, data + lead, size);
    return true;
}

/* Whether the piece is there. If so, data holds it. */
static bool read_piece(const Finder *f, const Step *step, Place where, int64_t shift, uint8_t *data) {
    const Operation *op = step->operation;
    size_t size = 0;

    for (const Extent *e = op->target.items; e < op->target.items + op->target.n; e++) {
        int64_t offset = (int64_t) (e->start * f->context.block_size) + shift;
        size_t n = (size_t) e->count * f->context.block_size;

        if (offset < 0 || !read_slot(f, where, (uint64_t) offset, data + size, n))
            return false;
        size += n;
    }
    if (!operation_has_data(op))
        return memory_is_zero(data, size);

    Digest digest = sha256_of(data, size);
    return digest_equal(&digest, &partition_piece(step->partition, op)->hash);
}

void finder_check_in_place(const Finder *f, Find *find, Scratch *s) {
    if (!read_piece(f, find->step, PLACE_TARGET, 0, s->piece))
        return;
    find->place = PLACE_RIGHT;
    if (step_takes_time(find->step))
        *f->context.progress += extents_blocks(&find->step->operation->target) * f->context.block_size;
}

bool finder_begin_search(Finder *f) {
    Sought *sought = NULL;
    size_t n = 0;

    for (size_t i = 0; i < f->n_finds; i++) {
        const Step *step = f->finds[i].step;

        f->finds[i].misses = 0;
        if (f->finds[i].place == PLACE_NONE && operation_has_data(step->operation))
            *APPEND(sought, n) = (Sought){.key = partition_piece(step->partition, step->operation)->key, .number = i};
    }
    sieve_done(&f->sieve);
    sieve_init(&f->sieve, f->context.block_size, sought, n);
    return n > 0;
}

/* The block of the target that the piece's key is of. */
static uint64_t key_block_of(const Step *step) {
    const Extent *e = step->operation->target.items;
    uint64_t left = partition_piece(step->partition, step->operation)->key_block;

    for (; left >= e->count; e++)
        left -= e->count;
    return e->start + left;
}

static bool search_on_hit(void *userdata, size_t number, size_t offset) {
    const Search *s = userdata;
    const Finder *f = s->finder;
    Find *find = &f->finds[number];
    Error ignored;

    if (find->place != PLACE_NONE || find->misses >= MISSES_MAX || gate_pass(f->context.gate, &ignored) < 0)
        return false;

    int64_t shift = (int64_t) (s->offset + offset) - (int64_t) (key_block_of(find->step) * f->context.block_size);
    if (!read_piece(f, find->step, s->where, shift, s->scratch->piece))
        find->misses++;
    else if (atomic_exchange(&find->place, s->where) == PLACE_NONE)
        find->shift = shift;
    return true;
}

void finder_search(const Finder *f, Place where, uint64_t offset, Scratch *s) {
    /* With the blocks that begin in this chunk and end in the next. */
    size_t size = FINDER_CHUNK + f->context.block_size - 1;

    if (read_slot(f, where, offset, s->chunk, size) && !memory_is_zero(s->chunk, size))
        sieve_scan(&f->sieve, s->chunk, size, search_on_hit, &(Search){f, where, offset, s});
}

int finder_copy(const Finder *f, Find *find, Scratch *s, Error *error) {
    const Extents *extents = &find->step->operation->target;
    const Operation plain = {
        .type = OP_REPLACE, .data_size = extents_blocks(extents) * f->context.block_size, .target = *extents};
    bool is_there = read_piece(f, find->step, find->place, find->shift, s->piece);

    find->place = is_there ? PLACE_RIGHT : PLACE_NONE;
    return is_there ? operation_apply(&f->context, &plain, s->piece, error) : 0;
}
