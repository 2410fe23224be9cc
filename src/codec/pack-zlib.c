/* Packs zlib streams, which is what a gzip squashfs holds. */
#include <zlib.h>

#include "codec/pack-backend.h"

#define STATE_SIZE (512 * KIB)
#define OUTPUT_SIZE ((size_t) (64 * KIB))

static uint64_t zlib_memory(_unused_ const PackJob *job) {
    return STATE_SIZE + OUTPUT_SIZE;
}

static int zlib_open(Packer *p, Error *error) {
    const Packing *s = &p->job->packing;

    p->state = NEW(z_stream, 1);
    if (s->window == 0 || s->window > 1 << MAX_WBITS ||
        deflateInit2((z_stream *) p->state, (int) s->level, Z_DEFLATED, 31 - __builtin_clz(s->window), (int) s->tuning,
                     (int) s->filter) != Z_OK)
        return packer_fail(p, error);
    return 0;
}

static int zlib_step(Packer *p, Error *error) {
    _cleanup_free_ uint8_t *packed = xmalloc(OUTPUT_SIZE);
    z_stream *s = p->state;

    s->next_in = p->slice.data;
    s->avail_in = (unsigned) p->slice.size;
    for (int r = Z_OK; p->left == 0 ? r != Z_STREAM_END : s->avail_in > 0;) {
        s->next_out = packed;
        s->avail_out = OUTPUT_SIZE;
        r = deflate(s, p->left == 0 ? Z_FINISH : Z_NO_FLUSH);
        if (r != Z_OK && r != Z_STREAM_END)
            return packer_fail(p, error);
        if (p->out->write(p->out, packed, OUTPUT_SIZE - s->avail_out, error) < 0)
            return -1;
    }
    return 0;
}

static void zlib_close(void *state) {
    deflateEnd(state);
    free(state);
}

const PackBackend pack_zlib = {zlibVersion, zlib_memory, zlib_open, zlib_step, zlib_close};
