/* Packs zstd frames: at once as mksquashfs does, or as the zstd tool does with and without threads. */
#include <zstd.h>

#include "codec/pack-backend.h"

#define STATE_SIZE (2 * MIB)
#define JOB_WINDOWS 4
/* The library keeps the input of this many jobs, and the output of one. */
#define JOBS_HELD 4

/* Its own estimates are not in the stable interface. These are for input of unknown size, by level. */
static const struct {
    uint8_t window_log;
    uint16_t tables_mib;
} levels[] = {
    [1] = {19, 1}, {20, 1},  {21, 1},  {21, 2},   {21, 3},   {21, 3},   {21, 6},  {21, 6},
    {22, 12},      {22, 24}, {22, 24}, {22, 48},  {22, 32},  {22, 48},  {22, 64}, {22, 32},
    {23, 48},      {23, 48}, {23, 80}, {25, 160}, {26, 320}, {27, 640},
};

static uint64_t zstd_memory(const PackJob *job) {
    const Packing *p = &job->packing;
    uint64_t window = MAX(p->window, UINT64_C(1) << levels[p->level].window_log), size = job->plain_size;
    uint64_t tables = levels[p->level].tables_mib * MIB;

    /* The tables shrink to what a known size can fill. */
    if (p->flags & PACK_SIZED)
        tables = MIN(tables, 32 * size);
    if (p->mode == PACK_IN_JOBS)
        return STATE_SIZE + tables + MIN(2 * size, window * JOB_WINDOWS * JOBS_HELD);
    return STATE_SIZE + tables + (p->mode == PACK_AT_ONCE ? ZSTD_compressBound(job->plain_size) : MIN(size, window));
}

static bool set(ZSTD_CCtx *context, ZSTD_cParameter parameter, uint32_t value) {
    return !ZSTD_isError(ZSTD_CCtx_setParameter(context, parameter, (int) value));
}

static int zstd_open(Packer *p, Error *error) {
    const Packing *s = &p->job->packing;

    p->state = ZSTD_createCCtx();
    if (!p->state || !set(p->state, ZSTD_c_compressionLevel, s->level) ||
        !set(p->state, ZSTD_c_checksumFlag, s->check) ||
        (s->window > 0 && !set(p->state, ZSTD_c_windowLog, 31 - (uint32_t) __builtin_clz(s->window))) ||
        (s->mode == PACK_IN_JOBS && !set(p->state, ZSTD_c_nbWorkers, 1)) ||
        (s->flags & PACK_SIZED && ZSTD_isError(ZSTD_CCtx_setPledgedSrcSize(p->state, p->job->plain_size))))
        return packer_fail(p, error);
    return 0;
}

static int feed(Packer *p, ZSTD_inBuffer *in, ZSTD_EndDirective directive, Error *error) {
    size_t room = ZSTD_CStreamOutSize(), pending;
    _cleanup_free_ uint8_t *packed = xmalloc(room);

    do {
        ZSTD_outBuffer out = {packed, room, 0};

        pending = ZSTD_compressStream2(p->state, &out, in, directive);
        if (ZSTD_isError(pending))
            return packer_fail(p, error);
        if (p->out->write(p->out, packed, out.pos, error) < 0)
            return -1;
    } while (directive == ZSTD_e_end ? pending > 0 : in->pos < in->size);
    return 0;
}

static int pack_at_once(Packer *p, Error *error) {
    size_t room = ZSTD_compressBound(p->slice.size);
    _cleanup_free_ uint8_t *packed = xmalloc(room);
    size_t n = ZSTD_compress2(p->state, packed, room, p->slice.data, p->slice.size);

    return ZSTD_isError(n) ? packer_fail(p, error) : p->out->write(p->out, packed, n, error);
}

static int zstd_step(Packer *p, Error *error) {
    ZSTD_inBuffer in = {p->slice.data, p->slice.size, 0};

    if (p->job->packing.mode == PACK_AT_ONCE)
        return pack_at_once(p, error);
    /* Reading a pipe, the tool learns of the end only after it has passed on the last data. */
    if ((p->left > 0 || !(p->job->packing.flags & PACK_SIZED)) && feed(p, &in, ZSTD_e_continue, error) < 0)
        return -1;
    return p->left == 0 ? feed(p, &in, ZSTD_e_end, error) : 0;
}

static void zstd_close(void *state) {
    ZSTD_freeCCtx(state);
}

const PackBackend pack_zstd = {ZSTD_versionString, zstd_memory, zstd_open, zstd_step, zstd_close};
