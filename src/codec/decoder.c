#include "codec/decoder.h"

#include "build-config.h"

#include <lzma.h>
#if HAVE_BZIP2
#include <bzlib.h>
#endif
#if HAVE_ZSTD
#include <zstd.h>
#include <zstd_errors.h>
#endif
#if HAVE_BROTLI
#include <brotli/decode.h>
#endif
#if HAVE_ZLIB
#define ZLIB_CONST
#include <zlib.h>
#endif

#define CHUNK_SIZE (64 * KIB)
#define ZLIB_GZIP_WRAPPER 16
/* bzip2 and zlib count in unsigned int. */
#define STEP_MAX ((size_t) 1 << 30)

typedef enum Step {
    STEP_MORE,
    STEP_END,
    STEP_CORRUPT,
    STEP_TOO_LARGE,
} Step;

/* One call into a library. Each size goes in as what is there and comes out as what is left. */
typedef struct Window {
    const uint8_t *in;
    size_t in_size;
    uint8_t *out;
    size_t out_size;
} Window;

typedef struct Method {
    bool (*open)(void **state, bool any_window);
    Step (*step)(void *state, Window *w);
    void (*close)(void *state);
    bool (*reset)(void *state); /* optional */
} Method;

struct Decoder {
    Compression compression;
    void *state;
    const uint8_t *in;
    size_t in_size;
    bool ended;
    bool pushed; /* more input may come */

    /* For a file, which in shows a chunk at a time. */
    Source *file;
    bool whole_file;
    uint64_t file_offset;
    uint8_t *chunk;
};

static Step copy_step(_unused_ void *state, Window *w) {
    size_t n = MIN(w->in_size, w->out_size);

    if (n == 0)
        return STEP_END;
    memcpy(w->out, w->in, n);
    w->in_size -= n;
    w->out_size -= n;
    return STEP_MORE;
}

static bool xz_open(void **state, bool any_window) {
    *state = NEW(lzma_stream, 1);
    return lzma_stream_decoder(*state, any_window ? UINT64_MAX : DECODER_WINDOW_MAX + MIB, 0) == LZMA_OK;
}

static Step xz_step(void *state, Window *w) {
    lzma_stream *s = state;

    s->next_in = w->in;
    s->avail_in = w->in_size;
    s->next_out = w->out;
    s->avail_out = w->out_size;
    lzma_ret r = lzma_code(s, LZMA_RUN);
    w->in_size = s->avail_in;
    w->out_size = s->avail_out;
    if (r == LZMA_MEMLIMIT_ERROR)
        return STEP_TOO_LARGE;
    return r == LZMA_STREAM_END ? STEP_END : r == LZMA_OK || r == LZMA_BUF_ERROR ? STEP_MORE : STEP_CORRUPT;
}

static void xz_close(void *state) {
    lzma_end(state);
    free(state);
}

#if HAVE_BZIP2
static bool bzip2_open(void **state, _unused_ bool any_window) {
    *state = NEW(bz_stream, 1);
    return BZ2_bzDecompressInit(*state, 0, 0) == BZ_OK;
}

static Step bzip2_step(void *state, Window *w) {
    bz_stream *s = state;

    s->next_in = (char *) w->in;
    s->avail_in = (unsigned) w->in_size;
    s->next_out = (char *) w->out;
    s->avail_out = (unsigned) w->out_size;
    int r = BZ2_bzDecompress(s);
    w->in_size = s->avail_in;
    w->out_size = s->avail_out;
    return r == BZ_STREAM_END ? STEP_END : r == BZ_OK ? STEP_MORE : STEP_CORRUPT;
}

static void bzip2_close(void *state) {
    BZ2_bzDecompressEnd(state);
    free(state);
}
#endif

#if HAVE_ZSTD
static bool zstd_open(void **state, bool any_window) {
    int window_log = any_window ? ZSTD_dParam_getBounds(ZSTD_d_windowLogMax).upperBound : DECODER_WINDOW_LOG_MAX;

    *state = ZSTD_createDCtx();
    return *state && !ZSTD_isError(ZSTD_DCtx_setParameter(*state, ZSTD_d_windowLogMax, window_log));
}

static Step zstd_step(void *state, Window *w) {
    ZSTD_inBuffer in = {w->in, w->in_size, 0};
    ZSTD_outBuffer out = {w->out, w->out_size, 0};
    size_t r = ZSTD_decompressStream(state, &out, &in);

    w->in_size -= in.pos;
    w->out_size -= out.pos;
    if (ZSTD_isError(r))
        return ZSTD_getErrorCode(r) == ZSTD_error_frameParameter_windowTooLarge ? STEP_TOO_LARGE : STEP_CORRUPT;
    return r == 0 ? STEP_END : STEP_MORE;
}

static void zstd_close(void *state) {
    ZSTD_freeDCtx(state);
}

/* A new context asks the processor what it can do, which in a virtual machine takes longer than a block to decode. */
static bool zstd_reset(void *state) {
    return !ZSTD_isError(ZSTD_DCtx_reset(state, ZSTD_reset_session_only));
}
#endif

#if HAVE_BROTLI
static bool brotli_open(void **state, _unused_ bool any_window) {
    *state = BrotliDecoderCreateInstance(NULL, NULL, NULL);
    return *state;
}

static Step brotli_step(void *state, Window *w) {
    BrotliDecoderResult r = BrotliDecoderDecompressStream(state, &w->in_size, &w->in, &w->out_size, &w->out, NULL);

    return r == BROTLI_DECODER_RESULT_SUCCESS ? STEP_END : r == BROTLI_DECODER_RESULT_ERROR ? STEP_CORRUPT : STEP_MORE;
}

static void brotli_close(void *state) {
    BrotliDecoderDestroyInstance(state);
}
#endif

#if HAVE_ZLIB
static bool deflate_open(void **state, _unused_ bool any_window) {
    *state = NEW(z_stream, 1);
    return inflateInit2((z_stream *) *state, -MAX_WBITS) == Z_OK;
}

static bool gzip_open(void **state, _unused_ bool any_window) {
    *state = NEW(z_stream, 1);
    return inflateInit2((z_stream *) *state, ZLIB_GZIP_WRAPPER + MAX_WBITS) == Z_OK;
}

static bool zlib_open(void **state, _unused_ bool any_window) {
    *state = NEW(z_stream, 1);
    return inflateInit((z_stream *) *state) == Z_OK;
}

static Step deflate_step(void *state, Window *w) {
    z_stream *s = state;

    s->next_in = w->in;
    s->avail_in = (unsigned) w->in_size;
    s->next_out = w->out;
    s->avail_out = (unsigned) w->out_size;
    int r = inflate(s, Z_NO_FLUSH);
    w->in_size = s->avail_in;
    w->out_size = s->avail_out;
    return r == Z_STREAM_END ? STEP_END : r == Z_OK || r == Z_BUF_ERROR ? STEP_MORE : STEP_CORRUPT;
}

static void deflate_close(void *state) {
    inflateEnd(state);
    free(state);
}
#endif

static const Method methods[COMPRESSION_ZLIB + 1] = {
    [COMPRESSION_NONE] = {NULL, copy_step, NULL, NULL},
    [COMPRESSION_XZ] = {xz_open, xz_step, xz_close, NULL},
#if HAVE_BZIP2
    [COMPRESSION_BZIP2] = {bzip2_open, bzip2_step, bzip2_close, NULL},
#endif
#if HAVE_ZSTD
    [COMPRESSION_ZSTD] = {zstd_open, zstd_step, zstd_close, zstd_reset},
#endif
#if HAVE_BROTLI
    [COMPRESSION_BROTLI] = {brotli_open, brotli_step, brotli_close, NULL},
#endif
#if HAVE_ZLIB
    [COMPRESSION_DEFLATE] = {deflate_open, deflate_step, deflate_close, NULL},
    [COMPRESSION_GZIP] = {gzip_open, deflate_step, deflate_close, NULL},
    [COMPRESSION_ZLIB] = {zlib_open, deflate_step, deflate_close, NULL},
#endif
};

const char *compression_name(Compression c) {
    static const char *const names[] = {
        [COMPRESSION_NONE] = "raw",  [COMPRESSION_BZIP2] = "bzip2",   [COMPRESSION_XZ] = "xz",
        [COMPRESSION_ZSTD] = "zstd", [COMPRESSION_BROTLI] = "brotli", [COMPRESSION_DEFLATE] = "deflate",
        [COMPRESSION_GZIP] = "gzip", [COMPRESSION_ZLIB] = "zlib",
    };
    return names[c];
}

bool compression_is_available(Compression c) {
    return methods[c].step;
}

static int begin_stream(Decoder *d, Error *error) {
    if (methods[d->compression].open && !methods[d->compression].open(&d->state, d->whole_file))
        return error_advise(error, ERROR_OPERATION, "free some memory, then retry", "cannot set up a %s decoder",
                            compression_name(d->compression));
    d->ended = false;
    return 0;
}

static int create(const Decoder *settings, Decoder **ret, Error *error) {
    if (!compression_is_available(settings->compression))
        return error_advise(error, ERROR_OPERATION, "use a build that has it", "this build has no %s support",
                            compression_name(settings->compression));

    _cleanup_(decoder_freep) Decoder *d = xmemdup(settings, sizeof(Decoder));
    if (d->file)
        d->chunk = xmalloc(CHUNK_SIZE);
    if (begin_stream(d, error) < 0)
        return -1;
    *ret = TAKE_PTR(d);
    return 0;
}

int decoder_new(Compression c, const void *data, size_t size, Decoder **ret, Error *error) {
    return create(&(Decoder){.compression = c, .in = size > 0 ? data : "", .in_size = size}, ret, error);
}

int decoder_renew(Compression c, const void *data, size_t size, Decoder **d, Error *error) {
    if (*d && (*d)->compression == c && methods[c].reset && methods[c].reset((*d)->state)) {
        **d = (Decoder){.compression = c, .state = (*d)->state, .in = size > 0 ? data : "", .in_size = size};
        return 0;
    }
    decoder_free(TAKE_PTR(*d));
    return decoder_new(c, data, size, d, error);
}

int decoder_new_for_file(Compression c, Source *file, Decoder **ret, Error *error) {
    return create(&(Decoder){.compression = c, .file = file, .whole_file = true}, ret, error);
}

int decoder_new_within(Compression c, Source *source, uint64_t offset, Decoder **ret, Error *error) {
    return create(&(Decoder){.compression = c, .file = source, .file_offset = offset}, ret, error);
}

uint64_t decoder_position(const Decoder *d) {
    return d->file_offset - d->in_size;
}

static int refill(Decoder *d, Error *error) {
    if (!d->file || d->in_size > 0)
        return 0;
    d->in = d->chunk;
    d->in_size = (size_t) MIN(d->file->size - d->file_offset, CHUNK_SIZE);
    d->file_offset += d->in_size;
    return d->file->read(d->file, d->file_offset - d->in_size, d->chunk, d->in_size, error);
}

/* Parallel compressors write one stream after another, and zeros may pad each. */
static int begin_next_stream(Decoder *d, Error *error) {
    for (;; d->in++, d->in_size--) {
        if (refill(d, error) < 0)
            return -1;
        if (d->in_size == 0)
            return 0;
        if (*d->in != 0)
            break;
    }
    if (d->state)
        methods[d->compression].close(TAKE_PTR(d->state));
    return begin_stream(d, error);
}

ssize_t decoder_read(Decoder *d, void *out, size_t size, Error *error) {
    const char *name = compression_name(d->compression);
    size_t done = 0;

    while (done < size && !d->ended) {
        if (refill(d, error) < 0)
            return -1;

        const Window before = {d->in, MIN(d->in_size, STEP_MAX), (uint8_t *) out + done, MIN(size - done, STEP_MAX)};
        Window after = before;
        Step step = methods[d->compression].step(d->state, &after);
        size_t consumed = before.in_size - after.in_size, produced = before.out_size - after.out_size;

        if (step == STEP_CORRUPT)
            return error_set(error, ERROR_OPERATION, "the %s data is corrupt", name);
        if (step == STEP_TOO_LARGE)
            return error_set(error, ERROR_OPERATION, "the %s data needs a dictionary above the limit of %u MiB", name,
                             (unsigned) (DECODER_WINDOW_MAX / MIB));
        if (step == STEP_MORE && consumed == 0 && produced == 0)
            return d->pushed ? (ssize_t) done : error_set(error, ERROR_OPERATION, "the %s data is cut short", name);
        d->in += consumed;
        d->in_size -= consumed;
        d->ended = step == STEP_END;
        done += produced;
        if (d->ended && d->whole_file && begin_next_stream(d, error) < 0)
            return -1;
    }
    return (ssize_t) done;
}

void decoder_free(Decoder *d) {
    if (d && d->state)
        methods[d->compression].close(d->state);
    if (d)
        free(d->chunk);
    free(d);
}

static int drain(Decoder *d, Sink *sink, Error *error) {
    _cleanup_free_ uint8_t *chunk = xmalloc(CHUNK_SIZE);
    ssize_t n;

    while ((n = decoder_read(d, chunk, CHUNK_SIZE, error)) > 0)
        if (sink->write(sink, chunk, (size_t) n, error) < 0)
            return -1;
    return (int) n;
}

int decoder_push(Decoder *d, const void *data, size_t size, Sink *sink, Error *error) {
    d->in = data;
    d->in_size = size;
    d->pushed = true;
    return drain(d, sink, error);
}

int decode_all(Compression c, const void *data, size_t size, Sink *sink, Error *error) {
    _cleanup_(decoder_freep) Decoder *d = NULL;

    return decoder_new(c, data, size, &d, error) < 0 ? -1 : drain(d, sink, error);
}
