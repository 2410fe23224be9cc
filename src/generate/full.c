/* Makes the operations of a partition that has no old image. */
#include "generate/build.h"

/* Fewer zeros are quicker to write with their neighbours than by a request of their own. */
#define ZERO_BLOCKS_MIN 64

static size_t count_zeros(const Build *b, size_t first, size_t limit) {
    size_t n = 0;

    while (n < limit && first + n < b->new_blocks.n && block_is_zero(&b->new_blocks, first + n) &&
           build_must_write(b, first + n))
        n++;
    return n;
}

/* Android's own full payloads never hold ZERO. */
static bool starts_zero_run(const Build *b, size_t block) {
    return !b->android && count_zeros(b, block, ZERO_BLOCKS_MIN) == ZERO_BLOCKS_MIN;
}

static size_t count_data(const Build *b, size_t first) {
    size_t n = 0;

    while (n < REPLACE_BLOCKS_MAX && first + n < b->new_blocks.n && build_must_write(b, first + n) &&
           !starts_zero_run(b, first + n))
        n++;
    return n;
}

static int encode_task(void *userdata, size_t index, Error *error) {
    const Build *b = userdata;
    Operation *op = &b->partition->operations[index];
    _cleanup_(buffer_done) Buffer data = {0};

    if (op->type == OP_ZERO)
        return 0;
    if (input_read_extents(b->new_input, &op->target, &data, error) < 0)
        return -1;

    _cleanup_(encoding_done) Encoding encoding = build_encode_replacement(b, &data, EFFORT_FAST_DECODE);
    return build_store(b, op, &encoding, error);
}

int build_full(const Build *b, Error *error) {
    for (size_t block = 0, n; block < b->new_blocks.n; block += MAX(n, 1)) {
        bool zeros = starts_zero_run(b, block);

        n = zeros ? count_zeros(b, block, ZERO_BLOCKS_MAX) : count_data(b, block);
        if (n > 0)
            extents_append(&build_add(b, zeros ? OP_ZERO : OP_REPLACE)->target, block, n);
    }
    return workers_run(b->workers, build_label(b, "Compressing").s, b->partition->n_operations, encode_task, (void *) b,
                       error);
}
