#include "generate/bsdiff.h"

#include "codec/bspatch.h"
#include "codec/varint.h"

#define QUALITY_QUICK 5
/* For Android's diff stream. It is as long as the output, and the best quality would take ten times as long. */
#define QUALITY_SPARSE 9
#define QUALITY_BEST 11

typedef struct Streams {
    Buffer items[N_COMPACT_STREAMS];
} Streams;

static void streams_done(Streams *s) {
    for (size_t i = 0; i < ELEMENTSOF(s->items); i++)
        buffer_done(&s->items[i]);
}

static void append_integer(Buffer *b, int64_t value) {
    write_le(buffer_extend(b, 8), 8, value < 0 ? (uint64_t) -value | UINT64_C(1) << 63 : (uint64_t) value);
}

static void append_triple(Streams *s, PatchFormat format, size_t add, size_t copy, int64_t seek) {
    if (format == PATCH_ANDROID) {
        append_integer(&s->items[STREAM_CONTROL], (int64_t) add);
        append_integer(&s->items[STREAM_CONTROL], (int64_t) copy);
        append_integer(&s->items[STREAM_CONTROL], seek);
        return;
    }
    seek -= (int64_t) copy;
    varint_append(&s->items[STREAM_CONTROL], add);
    varint_append(&s->items[STREAM_EXTRA_SIZES], copy);
    varint_append(&s->items[STREAM_SEEKS], (uint64_t) llabs(seek) << 1 | (seek < 0));
}

/* A triple is a match, the literals after it, and the way to the next match. The first has an empty match. */
static void append_triples(Streams *s, PatchFormat format, const Buffer *new, const Matches *matches) {
    Match m = {0};

    for (size_t i = 0; i <= matches->n; i++) {
        Match next = i < matches->n ? matches->items[i] : (Match){new->size, m.old_start + m.size, 0};
        size_t end = m.new_start + m.size;

        buffer_append(&s->items[STREAM_EXTRA], new->data + end, next.new_start - end);
        append_triple(s, format, m.size, next.new_start - end,
                      (int64_t) next.old_start - (int64_t) (m.old_start + m.size));
        m = next;
    }
}

static void append_differences(Buffer *diff, const Buffer *old, const Buffer *new, const Matches *matches) {
    for (const Match *m = matches->items; m < matches->items + matches->n; m++) {
        uint8_t *to = buffer_extend(diff, m->size);
        for (size_t i = 0; i < m->size; i++)
            to[i] = (uint8_t) (new->data[m->new_start + i] - old->data[m->old_start + i]);
    }
}

static void append_sparse_differences(Streams *s, const Buffer *old, const Buffer *new, const Matches *matches,
                                      bool carries) {
    uint64_t zeros = 0;

    for (const Match *m = matches->items; m < matches->items + matches->n; m++) {
        const uint8_t *from = old->data + m->old_start, *to = new->data + m->new_start;
        int carry = 0;

        for (size_t i = 0; i < m->size; i++) {
            uint8_t difference = (uint8_t) (to[i] - from[i] - carry);
            int sum = from[i] + (int8_t) difference + carry;

            carry = carries ? (sum > 255) - (sum < 0) : 0;
            if (difference == 0) {
                zeros++;
                continue;
            }
            varint_append(&s->items[STREAM_ZERO_RUNS], zeros);
            *buffer_extend(&s->items[STREAM_DIFF], 1) = difference;
            zeros = 0;
        }
    }
    varint_append(&s->items[STREAM_ZERO_RUNS], zeros);
}

static size_t estimate_differences(const Streams *s) {
    const Buffer *values = &s->items[STREAM_DIFF], *runs = &s->items[STREAM_ZERO_RUNS];

    return compress_estimate(values->data, values->size) + compress_estimate(runs->data, runs->size);
}

/* Returns the stream's compressed size. */
static size_t append_stream(const Buffer *stream, int quality, Effort effort, Buffer *out) {
    size_t start = out->size;

    /* The best quality is at its slowest on data that does not compress. */
    if (effort == EFFORT_QUICK ||
        (stream->size > 16 * KIB && compress_estimate(stream->data, stream->size) > stream->size / 100 * 99))
        quality = QUALITY_QUICK;
    compress_brotli(stream->data, stream->size, quality, out);
    return out->size - start;
}

static void encode_android(const Buffer *old, const Buffer *new, const Matches *matches, Effort effort, Buffer *out) {
    _cleanup_(streams_done) Streams s = {0};
    size_t header = out->size;

    append_triples(&s, PATCH_ANDROID, new, matches);
    append_differences(&s.items[STREAM_DIFF], old, new, matches);
    buffer_append(out, "BSDF2\2\2\2", 8);
    buffer_extend(out, 16);
    append_integer(out, (int64_t) new->size);
    for (size_t i = 0; i < N_CLASSIC_STREAMS; i++) {
        size_t size = append_stream(&s.items[i], i == STREAM_DIFF ? QUALITY_SPARSE : QUALITY_BEST, effort, out);
        if (i + 1 < N_CLASSIC_STREAMS)
            write_le(out->data + header + 8 + 8 * i, 8, size);
    }
}

static void encode_compact(const Buffer *old, const Buffer *new, const Matches *matches, Effort effort, Buffer *out) {
    _cleanup_(streams_done) Streams plain = {0}, carried = {0};
    size_t header = out->size;

    append_sparse_differences(&plain, old, new, matches, false);
    append_sparse_differences(&carried, old, new, matches, true);

    bool carries = estimate_differences(&carried) < estimate_differences(&plain);
    Streams *s = carries ? &carried : &plain;
    append_triples(s, PATCH_COMPACT, new, matches);
    buffer_append(out, COMPACT_MAGIC, strlen(COMPACT_MAGIC));
    write_le(buffer_extend(out, 2), 2, carries ? COMPACT_CARRIES : 0);
    append_integer(out, (int64_t) new->size);
    buffer_extend(out, header + COMPACT_HEADER_SIZE - out->size);
    for (size_t i = 0; i < N_COMPACT_STREAMS; i++) {
        size_t size = append_stream(&s->items[i], QUALITY_BEST, effort, out);
        if (i + 1 < N_COMPACT_STREAMS)
            write_le(out->data + header + 16 + 4 * i, 4, size);
    }
}

void bsdiff_encode(const Buffer *old, const Buffer *new, const Matches *matches, PatchFormat format, Effort effort,
                   Buffer *out) {
    (format == PATCH_ANDROID ? encode_android : encode_compact)(old, new, matches, effort, out);
}
