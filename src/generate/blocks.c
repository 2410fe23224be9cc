#include "generate/blocks.h"

#include "payload/stripes.h"

#define STRIPES_PER_TASK ((size_t) 16)
#define BLOCKS_PER_TASK (STRIPES_PER_TASK * STRIPE_SIZE / BLOCK)

typedef struct Scan {
    const Input *input;
    uint64_t size;
    Blocks *blocks;
    Digest *stripes;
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
    if (s->stripes)
        stripes_digest(data, (size_t) MIN(s->size - (uint64_t) first * BLOCK, n * BLOCK),
                       s->stripes + (index - 1) * STRIPES_PER_TASK);
    for (size_t i = 0; i < n; i++)
        if (!memory_is_zero(data + i * BLOCK, BLOCK)) {
            Digest digest = sha256_of(data + i * BLOCK, BLOCK);
            s->blocks->ids[first + i] = (BlockId){{read_le(digest.bytes, 8), read_le(digest.bytes + 8, 8)}};
        }
    return 0;
}

int blocks_scan(const Input *in, uint64_t size, bool striped, const Workers *workers, const char *label, Blocks *ret,
                Error *error) {
    size_t n = (size_t) DIV_ROUND_UP(size, BLOCK);
    _cleanup_free_ Digest *stripes = striped ? NEW(Digest, stripes_count(size)) : NULL;
    Scan scan = {in, size, ret, stripes};
    Sha256 digests;

    *ret = (Blocks){.ids = NEW(BlockId, n), .n = n};
    if (workers_run(workers, label, 1 + DIV_ROUND_UP(n, BLOCKS_PER_TASK), scan_task, &scan, error) < 0)
        return -1;
    if (!striped)
        return 0;
    sha256_init(&digests);
    sha256_update(&digests, stripes_count(size) * sizeof(Digest), (const uint8_t *) stripes);
    ret->stripe_hash = stripes_result(&digests, &ret->hash);
    return 0;
}

void blocks_done(Blocks *b) {
    free(b->ids);
    *b = (Blocks){0};
}
