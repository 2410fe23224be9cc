#include "codec/bspatch.h"

#include <inttypes.h>

#include "codec/decoder.h"

#define HEADER_SIZE 32
#define CHUNK_SIZE ((size_t) 32 * 1024)
/* Triples that produce nothing are legal, but a small patch must not keep us busy with them for ever. */
#define IDLE_TRIPLES_SLACK 65536

enum {
    CONTROL,
    DIFF,
    EXTRA,
    N_STREAMS
};

/* Buffered, because most reads are a few bytes and a call into a decompressor is not cheap. */
typedef struct Stream {
    Decoder *decoder;
    size_t at, size;
    uint8_t data[CHUNK_SIZE];
} Stream;

typedef struct Patcher {
    Source *old;
    Sink *sink;
    Stream streams[N_STREAMS];
    uint8_t old_data[CHUNK_SIZE];
} Patcher;

static void patcher_free(Patcher *p) {
    for (size_t i = 0; i < N_STREAMS; i++)
        decoder_free(p->streams[i].decoder);
    free(p);
}
DEFINE_CLEANUP(Patcher *, patcher_free);

/* Sign and magnitude, not two's complement. */
static int64_t read_integer(const uint8_t *p) {
    int64_t magnitude = (int64_t) (read_le(p, 8) & INT64_MAX);

    return p[7] & 0x80 ? -magnitude : magnitude;
}

/* Returns the next bytes of the stream, at least one and at most limit. */
static uint8_t *stream_take(Stream *s, uint64_t limit, size_t *ret_size, Error *error) {
    if (s->at == s->size) {
        ssize_t n = decoder_read(s->decoder, s->data, sizeof(s->data), error);
        if (n == 0)
            error_set(error, ERROR_OPERATION, "the bsdiff patch ends before its output is complete");
        if (n <= 0)
            return NULL;
        s->at = 0;
        s->size = (size_t) n;
    }
    *ret_size = (size_t) MIN(limit, s->size - s->at);
    s->at += *ret_size;
    return s->data + s->at - *ret_size;
}

static int read_triple(Patcher *p, int64_t ret[3], Error *error) {
    uint8_t raw[24];

    for (size_t done = 0, n; done < sizeof(raw); done += n) {
        const uint8_t *data = stream_take(&p->streams[CONTROL], sizeof(raw) - done, &n, error);
        if (!data)
            return -1;
        memcpy(raw + done, data, n);
    }
    for (size_t i = 0; i < 3; i++)
        ret[i] = read_integer(raw + 8 * i);
    return 0;
}

static void add_bytes(uint8_t *restrict data, const uint8_t *restrict old, size_t size) {
    size_t i = 0;

    /* A fixed inner count lets the compiler vectorise this at -O2. */
    for (; i + 16 <= size; i += 16)
        for (size_t j = 0; j < 16; j++)
            data[i + j] = (uint8_t) (data[i + j] + old[i + j]);
    for (; i < size; i++)
        data[i] = (uint8_t) (data[i] + old[i]);
}

/* Positions outside the old data count as zeros, as in every bspatch. */
static int add_old(Patcher *p, int64_t position, uint8_t *data, size_t size, Error *error) {
    int64_t from = MAX(position, 0), to = MIN(position + (int64_t) size, (int64_t) p->old->size);

    if (from >= to)
        return 0;
    if (p->old->read(p->old, (uint64_t) from, p->old_data, (size_t) (to - from), error) < 0)
        return -1;
    add_bytes(data + (from - position), p->old_data, (size_t) (to - from));
    return 0;
}

static int emit(Patcher *p, int stream, int64_t position, uint64_t count, Error *error) {
    for (size_t n; count > 0; count -= n) {
        uint8_t *data = stream_take(&p->streams[stream], count, &n, error);
        if (!data || (stream == DIFF && add_old(p, position, data, n, error) < 0) ||
            p->sink->write(p->sink, data, n, error) < 0)
            return -1;
        if (stream == DIFF)
            position += (int64_t) n;
    }
    return 0;
}

static int open_streams(Patcher *p, const uint8_t *patch, size_t size, uint64_t new_size, Error *error) {
    if (size < HEADER_SIZE || (memcmp(patch, "BSDIFF40", 8) != 0 && memcmp(patch, "BSDF2", 5) != 0))
        return error_set(error, ERROR_OPERATION, "the data is not a bsdiff patch");

    /* A negative length has its top bit set, so it fails these checks too. */
    uint64_t control = read_le(patch + 8, 8), diff = read_le(patch + 16, 8), body = size - HEADER_SIZE;
    if (control > body || diff > body - control)
        return error_set(error, ERROR_OPERATION, "the bsdiff patch is shorter than its header says");
    if (read_le(patch + 24, 8) != new_size || new_size > INT64_MAX)
        return error_set(error, ERROR_OPERATION, "the bsdiff patch makes %" PRId64 " bytes, not %" PRIu64,
                         read_integer(patch + 24), new_size);

    const size_t sizes[N_STREAMS] = {(size_t) control, (size_t) diff, (size_t) (body - control - diff)};
    const uint8_t *data = patch + HEADER_SIZE;
    for (size_t i = 0; i < N_STREAMS; data += sizes[i++]) {
        unsigned method = patch[4] == '2' ? patch[5 + i] : 1;
        if (method != 1 && method != 2)
            return error_set(error, ERROR_OPERATION, "the bsdiff patch uses the unknown compressor %u", method);
        if (decoder_new(method == 1 ? COMPRESSION_BZIP2 : COMPRESSION_BROTLI, data, sizes[i], &p->streams[i].decoder,
                        error) < 0)
            return -1;
    }
    return 0;
}

int bspatch(Source *old, const uint8_t *patch, size_t patch_size, uint64_t new_size, Sink *sink, Error *error) {
    _cleanup_(patcher_freep) Patcher *p = NEW(Patcher, 1);
    uint64_t done = 0, idle = 0;
    int64_t position = 0;

    p->old = old;
    p->sink = sink;
    if (open_streams(p, patch, patch_size, new_size, error) < 0)
        return -1;

    while (done < new_size) {
        int64_t triple[3], next;

        if (read_triple(p, triple, error) < 0)
            return -1;
        uint64_t add = (uint64_t) triple[0], copy = (uint64_t) triple[1];
        if (add > new_size - done || copy > new_size - done - add ||
            __builtin_add_overflow(position, triple[0], &next) || __builtin_add_overflow(next, triple[2], &next) ||
            (add + copy == 0 && ++idle > done + IDLE_TRIPLES_SLACK))
            return error_set(error, ERROR_OPERATION, "the bsdiff patch has an invalid control entry");
        if (emit(p, DIFF, position, add, error) < 0 || emit(p, EXTRA, 0, copy, error) < 0)
            return -1;
        done += add + copy;
        position = next;
    }
    return 0;
}
