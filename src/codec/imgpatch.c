#include "codec/imgpatch.h"

#include <inttypes.h>
#define ZLIB_CONST
#include <zlib.h>

#include "base/text.h"
#include "codec/bspatch.h"
#include "codec/decoder.h"

#define BSDIFF_HEADER_SIZE 32

enum {
    CHUNK_NORMAL = 0,
    CHUNK_DEFLATE = 2,
    CHUNK_RAW = 3,
};

typedef struct Span {
    const uint8_t *data;
    size_t size;
} Span;

typedef struct ImagePatcher {
    Span old, patch;
    size_t position; /* of the next chunk record */
    Sink counter, *sink;
    uint64_t left;
} ImagePatcher;

typedef struct Deflater {
    Sink sink, *next;
    z_stream stream;
} Deflater;

static int count_output(Sink *sink, const void *data, size_t size, Error *error) {
    ImagePatcher *p = CONTAINER_OF(sink, ImagePatcher, counter);

    if (size > p->left)
        return error_set(error, ERROR_OPERATION, "the imgdiff patch makes more bytes than its target has");
    p->left -= size;
    return p->sink->write(p->sink, data, size, error);
}

static const uint8_t *take(ImagePatcher *p, uint64_t size, Error *error) {
    if (size > p->patch.size - p->position) {
        error_set(error, ERROR_OPERATION, "the imgdiff patch is cut short");
        return NULL;
    }
    p->position += (size_t) size;
    return p->patch.data + p->position - size;
}

/* Normal and deflate records begin alike: a piece of the old data, and where the bsdiff patch for it starts. */
static int take_inputs(ImagePatcher *p, Span *ret_old, Span *ret_patch, Error *error) {
    const uint8_t *record = take(p, 24, error);

    if (!record)
        return -1;

    uint64_t start = read_le(record, 8), size = read_le(record + 8, 8), offset = read_le(record + 16, 8);
    if (start > p->old.size || size > p->old.size - start)
        return error_set(error, ERROR_OPERATION, "an imgdiff chunk reads past the end of its source");
    if (offset > p->patch.size || p->patch.size - offset < BSDIFF_HEADER_SIZE)
        return error_set(error, ERROR_OPERATION, "an imgdiff chunk lies outside the patch");
    *ret_old = (Span){p->old.data + start, (size_t) size};
    *ret_patch = (Span){p->patch.data + offset, p->patch.size - (size_t) offset};
    return 0;
}

static int apply_normal(ImagePatcher *p, Error *error) {
    Span old, patch;

    if (take_inputs(p, &old, &patch, error) < 0)
        return -1;

    MemorySource source = memory_source(old.data, old.size);
    return bspatch(&source.source, patch.data, patch.size, read_le(patch.data + 24, 8), &p->counter, error);
}

static int apply_raw(ImagePatcher *p, Error *error) {
    const uint8_t *size = take(p, 4, error), *data = size ? take(p, read_le(size, 4), error) : NULL;

    return data ? count_output(&p->counter, data, (size_t) read_le(size, 4), error) : -1;
}

static int deflater_run(Deflater *d, int flush, Error *error) {
    uint8_t out[16 * KIB];

    do {
        d->stream.next_out = out;
        d->stream.avail_out = sizeof(out);
        if (deflate(&d->stream, flush) == Z_STREAM_ERROR)
            return error_set(error, ERROR_OPERATION, "zlib cannot compress an imgdiff chunk");
        if (d->next->write(d->next, out, sizeof(out) - d->stream.avail_out, error) < 0)
            return -1;
    } while (d->stream.avail_out == 0);
    return 0;
}

static int deflater_write(Sink *sink, const void *data, size_t size, Error *error) {
    Deflater *d = CONTAINER_OF(sink, Deflater, sink);

    d->stream.next_in = data;
    d->stream.avail_in = (uInt) size;
    return deflater_run(d, Z_NO_FLUSH, error);
}

static void deflater_done(Deflater *d) {
    deflateEnd(&d->stream);
}

/* settings holds level, method, window bits, memory level and strategy. */
static int deflater_start(Deflater *d, const uint8_t *settings, Error *error) {
    int32_t value[5];

    for (size_t i = 0; i < ELEMENTSOF(value); i++)
        value[i] = (int32_t) read_le(settings + 4 * i, 4);
    if (value[2] < -MAX_WBITS || deflateInit2(&d->stream, value[0], value[1], value[2], value[3], value[4]) != Z_OK)
        return error_set(error, ERROR_OPERATION, "an imgdiff chunk has deflate settings that zlib refuses");
    return 0;
}

static int apply_deflate(ImagePatcher *p, Error *error) {
    _cleanup_(deflater_done) Deflater deflater = {.sink = {deflater_write}, .next = &p->counter};
    _cleanup_(buffer_done) Buffer inflated = {0};
    const uint8_t *record;
    Span old, patch;

    if (take_inputs(p, &old, &patch, error) < 0)
        return -1;
    record = take(p, 36, error);
    if (!record || deflater_start(&deflater, record + 16, error) < 0)
        return -1;

    uint64_t old_size = read_le(record, 8), new_size = read_le(record + 8, 8);
    if (MAX(old_size, new_size) > IMGPATCH_INFLATED_MAX)
        return error_set(error, ERROR_OPERATION, "an imgdiff chunk is above the limit of %s",
                         format_size(IMGPATCH_INFLATED_MAX).s);

    BufferSink sink = buffer_sink(&inflated, (size_t) old_size);
    if (old_size > 0 && decode_all(COMPRESSION_DEFLATE, old.data, old.size, &sink.sink, error) < 0)
        return error_prefix(error, "the source of an imgdiff chunk");
    if (inflated.size != old_size)
        return error_set(error, ERROR_OPERATION, "the source of an imgdiff chunk inflates to %zu bytes, not %" PRIu64,
                         inflated.size, old_size);

    MemorySource source = memory_source(inflated.data, inflated.size);
    if (bspatch(&source.source, patch.data, patch.size, new_size, &deflater.sink, error) < 0)
        return -1;
    return deflater_run(&deflater, Z_FINISH, error);
}

static int apply_chunk(ImagePatcher *p, Error *error) {
    const uint8_t *type = take(p, 4, error);

    if (!type)
        return -1;
    switch (read_le(type, 4)) {
    case CHUNK_NORMAL:
        return apply_normal(p, error);
    case CHUNK_DEFLATE:
        return apply_deflate(p, error);
    case CHUNK_RAW:
        return apply_raw(p, error);
    default:
        return error_set(error, ERROR_OPERATION, "an imgdiff chunk has the unknown type %" PRIu64, read_le(type, 4));
    }
}

int imgpatch(const uint8_t *old, size_t old_size, const uint8_t *patch, size_t patch_size, uint64_t new_size,
             Sink *sink, Error *error) {
    ImagePatcher p = {{old, old_size}, {patch, patch_size}, 12, {count_output}, sink, new_size};

    if (patch_size < p.position || memcmp(patch, "IMGDIFF2", 8) != 0)
        return error_set(error, ERROR_OPERATION, "the data is not an IMGDIFF2 patch");
    for (uint64_t chunks = read_le(patch + 8, 4); chunks > 0; chunks--)
        if (apply_chunk(&p, error) < 0)
            return -1;
    if (p.left > 0)
        return error_set(error, ERROR_OPERATION, "the imgdiff patch makes %" PRIu64 " bytes, not %" PRIu64,
                         new_size - p.left, new_size);
    return 0;
}
