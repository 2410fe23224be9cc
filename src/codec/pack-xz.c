/* Packs xz streams: at once as mksquashfs does, or as the xz tool does with and without threads. */
#include <lzma.h>

#include "codec/pack-backend.h"

#define OUTPUT_SIZE ((size_t) (64 * KIB))
/* With threads, a block is three dictionaries long, or this. */
#define BLOCK_SIZE_MIN MIB

typedef struct Chain {
    lzma_options_lzma options;
    lzma_filter filters[3];
} Chain;

static lzma_filter *chain_init(Chain *c, const Packing *p) {
    lzma_lzma_preset(&c->options, p->level | (p->flags & PACK_EXTREME ? LZMA_PRESET_EXTREME : 0));
    c->options.dict_size = p->window;
    c->options.lc = p->tuning % 9;
    c->options.lp = p->tuning / 9 % 5;
    c->options.pb = p->tuning / 45;
    c->filters[0] = (lzma_filter){p->filter, NULL};
    c->filters[1] = (lzma_filter){LZMA_FILTER_LZMA2, &c->options};
    c->filters[2] = (lzma_filter){LZMA_VLI_UNKNOWN, NULL};
    /* Only the filters from x86 up do without options. */
    return c->filters + (p->filter < LZMA_FILTER_X86 || p->filter == LZMA_FILTER_LZMA2);
}

static uint64_t xz_memory(const PackJob *job) {
    const Packing *p = &job->packing;
    Chain chain;
    uint64_t encoder = lzma_raw_encoder_memusage(chain_init(&chain, p));

    /* Settings that the library turns down fail before they take any. */
    if (encoder == UINT64_MAX)
        return 0;
    if (p->mode == PACK_IN_JOBS)
        return encoder + 3 * MIN(job->plain_size, MAX(UINT64_C(3) * p->window, BLOCK_SIZE_MIN));
    return encoder + (p->mode == PACK_AT_ONCE ? lzma_stream_buffer_bound(job->plain_size) : OUTPUT_SIZE);
}

static int xz_open(Packer *p, Error *error) {
    const Packing *s = &p->job->packing;
    Chain chain;
    lzma_mt jobs = {.threads = 1, .filters = chain_init(&chain, s), .check = s->check};

    if (s->mode == PACK_AT_ONCE)
        return 0;
    p->state = NEW(lzma_stream, 1);
    lzma_ret r = s->mode == PACK_IN_JOBS ? lzma_stream_encoder_mt(p->state, &jobs)
                                         : lzma_stream_encoder(p->state, jobs.filters, jobs.check);
    return r == LZMA_OK ? 0 : packer_fail(p, error);
}

static int pack_at_once(Packer *p, Error *error) {
    size_t room = lzma_stream_buffer_bound(p->slice.size), n = 0;
    _cleanup_free_ uint8_t *packed = xmalloc(room);
    Chain chain;

    if (lzma_stream_buffer_encode(chain_init(&chain, &p->job->packing), p->job->packing.check, NULL, p->slice.data,
                                  p->slice.size, packed, &n, room) != LZMA_OK)
        return packer_fail(p, error);
    return p->out->write(p->out, packed, n, error);
}

static int xz_step(Packer *p, Error *error) {
    lzma_stream *s = p->state;

    if (!s)
        return pack_at_once(p, error);

    _cleanup_free_ uint8_t *packed = xmalloc(OUTPUT_SIZE);
    s->next_in = p->slice.data;
    s->avail_in = p->slice.size;
    for (lzma_ret r = LZMA_OK; p->left == 0 ? r != LZMA_STREAM_END : s->avail_in > 0;) {
        s->next_out = packed;
        s->avail_out = OUTPUT_SIZE;
        r = lzma_code(s, p->left == 0 ? LZMA_FINISH : LZMA_RUN);
        if (r != LZMA_OK && r != LZMA_STREAM_END)
            return packer_fail(p, error);
        if (p->out->write(p->out, packed, OUTPUT_SIZE - s->avail_out, error) < 0)
            return -1;
    }
    return 0;
}

static void xz_close(void *state) {
    lzma_end(state);
    free(state);
}

const PackBackend pack_xz = {lzma_version_string, xz_memory, xz_open, xz_step, xz_close};
