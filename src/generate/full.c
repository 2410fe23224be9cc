/* Makes the operations of a partition that has no old image. */
#include "generate/build.h"

static size_t count_data(const Build *b, size_t first) {
    size_t n = 0;

    while (n < REPLACE_BLOCKS_MAX && first + n < b->new_blocks.n && build_must_write(b, first + n) &&
           !build_starts_zeros(b, first + n))
        n++;
    return n;
}

static int encode_task(void *userdata, size_t index, Error *error) {
    const Build *b = userdata;
    Operation *op = &b->partition->operations[index];
    _cleanup_(buffer_done) Buffer data = {0};

    return op->type == OP_ZERO ? 0 : build_replace(b, op, &data, error);
}

int build_full(const Build *b, Error *error) {
    for (size_t block = 0, n; block < b->new_blocks.n; block += MAX(n, 1)) {
        bool zeros = build_starts_zeros(b, block);

        n = zeros ? build_count_zeros(b, block, ZERO_BLOCKS_MAX) : count_data(b, block);
        if (n > 0)
            extents_append(&build_add(b, zeros ? OP_ZERO : OP_REPLACE)->target, block, n);
    }
    return workers_run(b->workers, build_label(b, "Compressing").s, b->partition->n_operations, encode_task, (void *) b,
                       error);
}
