#include "codec/bspatch.h"

#include <inttypes.h>

#include "codec/decoder.h"

#define HEADER_SIZE 32
#define BROTLI_WINDOW_MAX (16 * MIB)
#define CHUNK_SIZE ((size_t) 32 * 1024)
/* Triples that produce nothing are legal, but a small patch must not keep us busy with them for ever. */
#define IDLE_TRIPLES_SLACK 65536

/* Buffered, because most reads are a few bytes and a call into a decompressor is not cheap. */
typedef struct Stream {
    Decoder *decoder;
    size_t at, size;
    uint8_t data[CHUNK_SIZE];
} Stream;

typedef struct Patcher {
    Source *old;
    Sink *sink;
    bool compact, carries;
    uint64_t zeros; /* the differences that are left out before the next one in the stream */
    Stream streams[N_COMPACT_STREAMS];
    uint8_t old_data[CHUNK_SIZE];
} Patcher;

static void patcher_free(Patcher *p) {
    for (size_t i = 0; i < N_COMPACT_STREAMS; i++)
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

/* Returns the byte, or -1. */
static inline int read_byte(Stream *s, Error *error) {
    size_t n;
    const uint8_t *byte = s->at < s->size ? &s->data[s->at++] : stream_take(s, 1, &n, error);

    return byte ? *byte : -1;
}

/* Seven bits a byte, lowest first. The result is below 2^63. */
static inline int read_varint(Stream *s, uint64_t *ret, Error *error) {
    *ret = 0;
    for (unsigned shift = 0; shift < 63; shift += 7) {
        int byte = read_byte(s, error);
        if (byte < 0)
            return -1;
        *ret |= (uint64_t) (byte & 0x7f) << shift;
        if (byte < 0x80)
            return 0;
    }
    return error_set(error, ERROR_OPERATION, "the bsdiff patch has a number that is too long");
}

static int read_compact_triple(Patcher *p, int64_t ret[3], Error *error) {
    uint64_t add, copy, seek;

    if (read_varint(&p->streams[STREAM_CONTROL], &add, error) < 0 ||
        read_varint(&p->streams[STREAM_EXTRA_SIZES], &copy, error) < 0 ||
        read_varint(&p->streams[STREAM_SEEKS], &seek, error) < 0)
        return -1;
    ret[0] = (int64_t) add;
    ret[1] = (int64_t) copy;
    /* The seek counts from where the literals would end, which makes it 0 around a replaced stretch. */
    ret[2] = (int64_t) (copy + (seek & 1 ? -(seek >> 1) : seek >> 1));
    return 0;
}

static int read_triple(Patcher *p, int64_t ret[3], Error *error) {
    uint8_t raw[24];

    if (p->compact)
        return read_compact_triple(p, ret, error);

    for (size_t done = 0, n; done < sizeof(raw); done += n) {
        const uint8_t *data = stream_take(&p->streams[STREAM_CONTROL], sizeof(raw) - done, &n, error);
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
        if (!data || (stream == STREAM_DIFF && add_old(p, position, data, n, error) < 0) ||
            p->sink->write(p->sink, data, n, error) < 0)
            return -1;
        if (stream == STREAM_DIFF)
            position += (int64_t) n;
    }
    return 0;
}

static int add_differences(Patcher *p, size_t size, int *carry, Error *error) {
    for (size_t i = 0; i < size; i++) {
        if (*carry == 0) {
            size_t skipped = (size_t) MIN(p->zeros, size - i);
            p->zeros -= skipped;
            i += skipped;
            if (i == size)
                break;
        }

        int byte = 0;
        if (p->zeros > 0)
            p->zeros--;
        else if ((byte = read_byte(&p->streams[STREAM_DIFF], error)) < 0 ||
                 read_varint(&p->streams[STREAM_ZERO_RUNS], &p->zeros, error) < 0)
            return -1;

        int sum = p->old_data[i] + (int8_t) byte + *carry;
        p->old_data[i] = (uint8_t) sum;
        *carry = p->carries ? (sum > 255) - (sum < 0) : 0;
    }
    return 0;
}

static int emit_match(Patcher *p, int64_t position, uint64_t count, Error *error) {
    uint64_t at = (uint64_t) position;
    int carry = 0;

    if (!p->compact)
        return emit(p, STREAM_DIFF, position, count, error);
    if (count > 0 && (at > p->old->size || count > p->old->size - at))
        return error_set(error, ERROR_OPERATION, "the bsdiff patch reads outside its source");
    for (size_t n; count > 0; count -= n, at += n) {
        n = (size_t) MIN(count, CHUNK_SIZE);
        if (p->old->read(p->old, at, p->old_data, n, error) < 0 || add_differences(p, n, &carry, error) < 0 ||
            p->sink->write(p->sink, p->old_data, n, error) < 0)
            return -1;
    }
    return 0;
}

static int fail_short(Error *error) {
    return error_set(error, ERROR_OPERATION, "the bsdiff patch is shorter than its header says");
}

static int check_output_size(const uint8_t *field, uint64_t new_size, Error *error) {
    if (read_le(field, 8) != new_size || new_size > INT64_MAX)
        return error_set(error, ERROR_OPERATION, "the bsdiff patch makes %" PRId64 " bytes, not %" PRIu64,
                         read_integer(field), new_size);
    return 0;
}

static int open_compact_streams(Patcher *p, const uint8_t *patch, size_t size, uint64_t new_size, Error *error) {
    size_t at = COMPACT_HEADER_SIZE;

    if (read_le(patch + 6, 2) > COMPACT_CARRIES)
        return error_set(error, ERROR_OPERATION, "the bsdiff patch has unknown flags");
    if (check_output_size(patch + 8, new_size, error) < 0)
        return -1;
    p->compact = true;
    p->carries = patch[6] & COMPACT_CARRIES;
    for (size_t i = 0, n; i < N_COMPACT_STREAMS; i++, at += n) {
        n = i + 1 < N_COMPACT_STREAMS ? (size_t) read_le(patch + 16 + 4 * i, 4) : size - at;
        if (n > size - at)
            return fail_short(error);
        if (decoder_new(COMPRESSION_BROTLI, patch + at, n, &p->streams[i].decoder, error) < 0)
            return -1;
    }
    return read_varint(&p->streams[STREAM_ZERO_RUNS], &p->zeros, error);
}

static bool is_compact(const uint8_t *patch, size_t size) {
    return size >= COMPACT_HEADER_SIZE && memcmp(patch, COMPACT_MAGIC, strlen(COMPACT_MAGIC)) == 0;
}

/* A decoder touches no more of its window than it has output. Compact streams hold no runs of zeros, so they
 * expand little. */
uint64_t bspatch_memory(const uint8_t *patch, size_t patch_size, uint64_t new_size) {
    uint64_t windows = MIN(2 * new_size, BROTLI_WINDOW_MAX);

    return sizeof(Patcher) + (is_compact(patch, patch_size) ? MIN(windows, UINT64_C(8) * patch_size) : windows);
}

static int open_streams(Patcher *p, const uint8_t *patch, size_t size, uint64_t new_size, Error *error) {
    if (is_compact(patch, size))
        return open_compact_streams(p, patch, size, new_size, error);
    if (size < HEADER_SIZE || (memcmp(patch, "BSDIFF40", 8) != 0 && memcmp(patch, "BSDF2", 5) != 0))
        return error_set(error, ERROR_OPERATION, "the data is not a bsdiff patch");

    /* A negative length has its top bit set, so it fails these checks too. */
    uint64_t control = read_le(patch + 8, 8), diff = read_le(patch + 16, 8), body = size - HEADER_SIZE;
    if (control > body || diff > body - control)
        return fail_short(error);
    if (check_output_size(patch + 24, new_size, error) < 0)
        return -1;

    const size_t sizes[N_CLASSIC_STREAMS] = {(size_t) control, (size_t) diff, (size_t) (body - control - diff)};
    const uint8_t *data = patch + HEADER_SIZE;
    for (size_t i = 0; i < N_CLASSIC_STREAMS; data += sizes[i++]) {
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
        if (emit_match(p, position, add, error) < 0 || emit(p, STREAM_EXTRA, 0, copy, error) < 0)
            return -1;
        done += add + copy;
        position = next;
    }
    return 0;
}
