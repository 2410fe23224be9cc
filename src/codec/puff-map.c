#include "codec/puff-map.h"

#include <inttypes.h>

#include "base/text.h"
#include "codec/puff.h"
#include "proto/puffin.pb-c.h"

#define PREFIX_SIZE 8
#define VERSION 1
#define HEADER_SIZE_MAX (4 * MIB)

static const uint8_t magic[] = {'P', 'U', 'F', '1'};

Puff puff_map_gap(const PuffMap *m, size_t index) {
    Puff before = index > 0 ? m->items[index - 1] : (Puff){0};
    uint64_t end_bit = index < m->n ? m->items[index].first_bit : m->size * 8;

    return (Puff){before.end_bit, end_bit, before.end, before.end + puff_gap_size(before.end_bit, end_bit)};
}

void puff_gap_trim(const Puff *gap, uint64_t offset, uint8_t *data, size_t size) {
    if (size > 0 && gap->start + offset + size == gap->end && gap->end_bit % 8 != 0)
        data[size - 1] &= (uint8_t) ((1u << gap->end_bit % 8) - 1);
    if (size > 0 && offset == 0)
        data[0] = (uint8_t) (data[0] >> gap->first_bit % 8);
}

void puff_map_done(PuffMap *m) {
    free(m->items);
    *m = (PuffMap){0};
}

typedef struct EncodedSide {
    Wire__PuffSide side;
    Wire__BitRange *ranges, **pointers;
} EncodedSide;

static void encoded_side_done(EncodedSide *e) {
    free(e->ranges);
    free(e->pointers);
}

static EncodedSide encode_side(const PuffMap *m) {
    EncodedSide e = {WIRE__PUFF_SIDE__INIT, NEW(Wire__BitRange, 2 * m->n), NEW(Wire__BitRange *, 2 * m->n)};

    for (size_t i = 0; i < 2 * m->n; i++) {
        const Puff *puff = &m->items[i < m->n ? i : i - m->n];
        Wire__BitRange *range = e.pointers[i] = &e.ranges[i];

        wire__bit_range__init(range);
        range->has_start = range->has_count = true;
        range->start = i < m->n ? puff->first_bit : puff->start * 8;
        range->count = (i < m->n ? puff->end_bit : puff->end * 8) - range->start;
    }
    e.side.n_deflates = e.side.n_puffs = m->n;
    e.side.deflates = e.pointers;
    e.side.puffs = e.pointers + m->n;
    e.side.has_puffed_size = true;
    e.side.puffed_size = m->puffed_size;
    return e;
}

void puff_header_encode(const PuffMap *source, const PuffMap *target, Buffer *out) {
    _cleanup_(encoded_side_done) EncodedSide from = encode_side(source), to = encode_side(target);
    Wire__PuffHeader header = WIRE__PUFF_HEADER__INIT;

    header.has_version = true;
    header.version = VERSION;
    header.source = &from.side;
    header.target = &to.side;

    size_t size = wire__puff_header__get_packed_size(&header);
    buffer_append(out, magic, sizeof(magic));
    write_be(buffer_extend(out, 4), 4, size);
    wire__puff_header__pack(&header, buffer_extend(out, size));
}

static bool decode_side(const Wire__PuffSide *side, PuffMap *m) {
    if (!side || side->n_deflates != side->n_puffs)
        return false;
    m->items = NEW(Puff, side->n_puffs);
    for (; m->n < side->n_puffs; m->n++) {
        const Wire__BitRange *block = side->deflates[m->n], *puff = side->puffs[m->n];
        Puff rest = puff_map_gap(m, m->n);

        if (block->start < rest.first_bit || block->start >= rest.end_bit || block->count == 0 ||
            block->count > rest.end_bit - block->start || puff->count == 0 || puff->count % 8 != 0 ||
            puff->count / 8 > PUFF_SIZE_MAX ||
            puff->start != 8 * (rest.start + puff_gap_size(rest.first_bit, block->start)))
            return false;
        m->items[m->n] =
            (Puff){block->start, block->start + block->count, puff->start / 8, (puff->start + puff->count) / 8};
    }
    m->puffed_size = puff_map_gap(m, m->n).end;
    return m->puffed_size == side->puffed_size;
}

static void header_freep(Wire__PuffHeader **header) {
    wire__puff_header__free_unpacked(*header, NULL);
}

int puff_header_decode(const uint8_t *patch, size_t size, PuffMap *source, PuffMap *target, size_t *ret_size,
                       Error *error) {
    if (size < PREFIX_SIZE || memcmp(patch, magic, sizeof(magic)) != 0)
        return error_set(error, ERROR_OPERATION, "the data is not a puffin patch");

    size_t header_size = (size_t) read_be(patch + sizeof(magic), 4);
    if (header_size > size - PREFIX_SIZE)
        return error_set(error, ERROR_OPERATION, "the puffin patch is shorter than its header says");
    if (header_size > HEADER_SIZE_MAX)
        return error_set(error, ERROR_OPERATION, "the puffin patch's header is above the limit of %s",
                         format_size(HEADER_SIZE_MAX).s);

    _cleanup_(header_freep) Wire__PuffHeader *header =
        wire__puff_header__unpack(NULL, header_size, patch + PREFIX_SIZE);
    if (!header || header->version != VERSION)
        return error_set(error, ERROR_OPERATION, "the puffin patch's header does not parse as version %d", VERSION);
    if (header->type != 0)
        return error_set(error, ERROR_OPERATION, "the puffin patch holds type %" PRIu32 " instead of bsdiff",
                         header->type);
    if (!decode_side(header->source, source) || !decode_side(header->target, target))
        return error_set(error, ERROR_OPERATION,
                         "the puffin patch's deflate blocks do not fit its extents, or one is above the limit of %s",
                         format_size(PUFF_SIZE_MAX).s);
    *ret_size = PREFIX_SIZE + header_size;
    return 0;
}
