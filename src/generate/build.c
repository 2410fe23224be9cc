#include "generate/build.h"

#include <stdatomic.h>
#include <stdio.h>

/* xz is slow to decode, the more so the less it saves. It must save this fraction. */
#define XZ_GAIN_MIN 32
/* Fewer zeros are quicker to write with their neighbours than by a request of their own. */
#define ZERO_BLOCKS_MIN 64

void encoding_done(Encoding *e) {
    buffer_done(&e->data);
}

void encoding_keep_smaller(Encoding *best, Encoding *other) {
    if (best->data.size == 0 || other->data.size < best->data.size) {
        Encoding loser = *best;
        *best = *other;
        *other = loser;
    }
    encoding_done(other);
}

bool build_must_write(const Build *b, size_t block) {
    const Verity *v = &b->partition->verity;
    Extent one = {block, 1};

    return !extent_overlaps(one, v->tree) && !extent_overlaps(one, v->fec);
}

size_t build_count_zeros(const Build *b, size_t first, size_t limit) {
    size_t n = 0;

    while (n < limit && first + n < b->new_blocks.n && block_is_zero(&b->new_blocks, first + n) &&
           build_must_write(b, first + n))
        n++;
    return n;
}

/* Android's own full payloads never hold ZERO. */
bool build_starts_zeros(const Build *b, size_t block) {
    return !b->android && build_count_zeros(b, block, ZERO_BLOCKS_MIN) == ZERO_BLOCKS_MIN;
}

Label build_label(const Build *b, const char *verb) {
    Label label;

    snprintf(label.s, sizeof(label.s), "%s %s", verb, b->partition->name);
    return label;
}

Operation *build_add(const Build *b, OperationType type) {
    Operation *op = APPEND(b->partition->operations, b->partition->n_operations);

    op->type = type;
    return op;
}

Effort build_effort(const Build *b, Effort wanted) {
    return b->fast ? EFFORT_QUICK : wanted;
}

Encoding build_encode_replacement(const Build *b, const Buffer *data, Effort wanted) {
    Effort effort = build_effort(b, wanted);
    Encoding best = {.type = OP_REPLACE}, zstd = {.type = OP_REPLACE_ZSTD}, xz = {.type = OP_REPLACE_XZ};

    buffer_append(&best.data, data->data, data->size);
    if (!b->android) {
        compress_zstd(data->data, data->size, effort, &zstd.data);
        encoding_keep_smaller(&best, &zstd);
    }
    if (b->android || (effort == EFFORT_SMALLEST && best.type != OP_REPLACE)) {
        compress_xz(data->data, data->size, effort, &xz.data);
        if (xz.data.size < best.data.size - best.data.size / XZ_GAIN_MIN)
            encoding_keep_smaller(&best, &xz);
        encoding_done(&xz);
    }
    return best;
}

int build_store(const Build *b, Operation *op, const Encoding *e, Error *error) {
    op->type = e->type;
    op->data_size = e->data.size;
    op->data_offset = atomic_fetch_add(&b->spool->size, e->data.size);
    op->data_hash = sha256_of(e->data.data, e->data.size);
    op->has_data_hash = true;
    return output_write(&b->spool->file, op->data_offset, e->data.data, e->data.size, error);
}

int build_replace(const Build *b, Operation *op, Buffer *blocks, Error *error) {
    if (input_read_extents(b->new_input, &op->target, blocks, error) < 0)
        return -1;

    _cleanup_(encoding_done) Encoding encoding = build_encode_replacement(b, blocks, EFFORT_FAST_DECODE);
    return build_store(b, op, &encoding, error);
}
