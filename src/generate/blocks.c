#include "generate/blocks.h"

#define BLOCKS_PER_TASK ((size_t) 256)

typedef struct Scan {
    const Input *input;
    uint64_t size;
    Blocks *blocks;
} Scan;

static int scan_task(void *userdata, size_t index, Error *error) {
    const Scan *s = userdata;

    /* The hash of the whole is one serial job, so it starts first and runs beside the others. */
    if (index == 0)
        return input_hash(s->input, s->size, &s->blocks->hash, error);

    size_t first = (index - 1) * BLOCKS_PER_TASK, n = MIN(s->blocks->n - first, BLOCKS_PER_TASK);
    _cleanup_free_ uint8_t *data = xmalloc(n * BLOCK);
    if (input_read(s->input, (uint64_t) first * BLOCK, data, n * BLOCK, error) < 0)
        return -1;
    for (size_t i = 0; i < n; i++)
        if (!memory_is_zero(data + i * BLOCK, BLOCK)) {
            Digest digest = sha256_of(data + i * BLOCK, BLOCK);
            s->blocks->ids[first + i] = (BlockId){{read_le(digest.bytes, 8), read_le(digest.bytes + 8, 8)}};
        }
    return 0;
}

int blocks_scan(const Input *in, uint64_t size, const Workers *workers, const char *label, Blocks *ret, Error *error) {
    size_t n = (size_t) DIV_ROUND_UP(size, BLOCK);

    *ret = (Blocks){.ids = NEW(BlockId, n), .n = n};
    return workers_run(workers, label, 1 + DIV_ROUND_UP(n, BLOCKS_PER_TASK), scan_task, &(Scan){in, size, ret}, error);
}

void blocks_done(Blocks *b) {
    free(b->ids);
    *b = (Blocks){0};
}
