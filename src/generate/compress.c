#include "generate/compress.h"

#include <brotli/encode.h>
#include <lzma.h>
#include <zstd.h>

#include "base/log.h"

/* Compiled code has a call every hundred bytes or so; random data looks like one far less often. */
#define BYTES_PER_CALL_MAX 1500

static void check(bool ok, const char *name) {
    if (!ok) {
        log_error("The %s compressor ran out of memory.", name);
        abort();
    }
}

void compress_zstd(const void *data, size_t size, Effort effort, Buffer *out) {
    static const int levels[] = {[EFFORT_QUICK] = 3, [EFFORT_FAST_DECODE] = 16, [EFFORT_SMALLEST] = 19};
    size_t start = out->size, bound = ZSTD_compressBound(size);
    ZSTD_CCtx *context = ZSTD_createCCtx();

    check(context, "zstd");
    ZSTD_CCtx_setParameter(context, ZSTD_c_compressionLevel, levels[effort]);
    if (effort == EFFORT_FAST_DECODE) {
        /* Pieces of 2 MiB lose 6% to one stream. A shallow optimal parse with short matches wins that back. */
        ZSTD_CCtx_setParameter(context, ZSTD_c_minMatch, 3);
        ZSTD_CCtx_setParameter(context, ZSTD_c_searchLog, 3);
        ZSTD_CCtx_setParameter(context, ZSTD_c_targetLength, 32);
    }

    size_t n = ZSTD_compress2(context, buffer_extend(out, bound), bound, data, size);
    check(!ZSTD_isError(n), "zstd");
    ZSTD_freeCCtx(context);
    buffer_truncate(out, start + n);
}

size_t compress_estimate(const void *data, size_t size) {
    _cleanup_(buffer_done) Buffer out = {0};

    compress_zstd(data, size, EFFORT_QUICK, &out);
    return out.size;
}

static size_t encode_xz(const void *data, size_t size, uint32_t preset, lzma_vli branch_filter, Buffer *out) {
    size_t start = out->size, bound = lzma_stream_buffer_bound(size), n = 0;
    lzma_options_lzma options;
    lzma_filter filters[] = {{branch_filter, NULL}, {LZMA_FILTER_LZMA2, &options}, {LZMA_VLI_UNKNOWN, NULL}};

    lzma_lzma_preset(&options, preset);
    /* The device allocates the whole dictionary. */
    options.dict_size = (uint32_t) MAX(MIN(size, options.dict_size), LZMA_DICT_SIZE_MIN);
    check(lzma_stream_buffer_encode(filters + (branch_filter == LZMA_VLI_UNKNOWN), LZMA_CHECK_NONE, NULL, data, size,
                                    buffer_extend(out, bound), &n, bound) == LZMA_OK,
          "xz");
    buffer_truncate(out, start + n);
    return n;
}

/* By the instructions themselves: a piece of an image seldom starts with an ELF header. */
static lzma_vli guess_branch_filter(const uint8_t *data, size_t size) {
    size_t x86 = 0, thumb = 0;

    for (size_t i = 0; i + 5 <= size; i++) {
        x86 += data[i] == 0xe8 && (data[i + 4] == 0 || data[i + 4] == 0xff);
        thumb += i % 2 == 0 && (data[i + 1] == 0xf0 || data[i + 1] == 0xf7) && data[i + 3] >= 0xf8;
    }
    if (MAX(x86, thumb) <= size / BYTES_PER_CALL_MAX)
        return LZMA_VLI_UNKNOWN;
    return x86 >= thumb ? LZMA_FILTER_X86 : LZMA_FILTER_ARMTHUMB;
}

void compress_xz(const void *data, size_t size, Effort effort, Buffer *out) {
    _cleanup_(buffer_done) Buffer trial = {0};
    lzma_vli filter = effort == EFFORT_QUICK ? LZMA_VLI_UNKNOWN : guess_branch_filter(data, size);

    if (filter != LZMA_VLI_UNKNOWN &&
        encode_xz(data, size, 0, filter, &trial) >= encode_xz(data, size, 0, LZMA_VLI_UNKNOWN, &trial))
        filter = LZMA_VLI_UNKNOWN;
    encode_xz(data, size, effort == EFFORT_QUICK ? 0 : LZMA_PRESET_DEFAULT, filter, out);
}

void compress_brotli(const void *data, size_t size, int quality, Buffer *out) {
    size_t start = out->size, n = BrotliEncoderMaxCompressedSize(size);
    int window = BROTLI_MIN_WINDOW_BITS;

    while (window < BROTLI_DEFAULT_WINDOW && (size_t) 1 << window < size)
        window++;
    uint8_t *encoded = buffer_extend(out, n);
    check(BrotliEncoderCompress(quality, window, BROTLI_MODE_GENERIC, size, data, &n, encoded), "brotli");
    buffer_truncate(out, start + n);
}
