#pragma once

/* Data for the codecs' property tests. */

#define ZLIB_CONST
#include <zlib.h>

#include "base/memory.h"
#include "support/test.h"

/* Noise, runs, few letters and repeats, which between them bring out every kind of code. */
static inline Buffer sample_make(uint64_t *seed, size_t size) {
    Buffer b = {0};
    uint8_t *data = buffer_extend(&b, size);

    for (size_t at = 0, n; at < size; at += n) {
        size_t kind = random_below(seed, 5), wanted = 1 + random_below(seed, random_below(seed, 8) > 0 ? 24 : 600);
        size_t distance = 1 + random_below(seed, MIN(at, 40000) + 1);

        n = MIN(wanted, size - at);
        random_fill(seed, data + at, n);
        for (size_t i = at; kind > 0 && i < at + n; i++)
            data[i] = kind == 1                    ? data[at]
                      : kind == 2 || distance > at ? (uint8_t) ('a' + data[i] % 7)
                                                   : data[i - distance];
    }
    return b;
}

/* Keeps, drops, inserts, moves and slightly alters stretches. */
static inline Buffer sample_edit(uint64_t *seed, const Buffer *old, size_t edits) {
    Buffer b = {0};

    buffer_extend(&b, 0);
    for (size_t at = 0; at < old->size;) {
        size_t wanted = 1 + random_below(seed, 2 * old->size / edits + 1), n = MIN(wanted, old->size - at);
        size_t kind = random_below(seed, 4), few = random_below(seed, MIN(n, 60));

        buffer_append(&b, old->data + at, n);
        at += n;
        if (kind == 0)
            random_fill(seed, buffer_extend(&b, few), few);
        else if (kind == 1)
            buffer_truncate(&b, b.size - few);
        else if (kind == 2)
            buffer_append(&b, old->data + random_below(seed, old->size - few), few);
        else
            for (size_t i = 1; i < few; i += 9)
                b.data[b.size - i] += 200;
    }
    return b;
}

/* window_bits is as for zlib: negative for a raw stream. */
static inline void sample_deflate(const Buffer *plain, int level, int window_bits, int memory, int strategy,
                                  Buffer *out) {
    size_t room = 2 * plain->size + 1000;
    z_stream z = {.next_in = plain->data, .avail_in = (unsigned) plain->size, .avail_out = (unsigned) room};

    z.next_out = buffer_extend(out, room);
    assert_int_equal(deflateInit2(&z, level, Z_DEFLATED, window_bits, memory, strategy), Z_OK);
    assert_int_equal(deflate(&z, Z_FINISH), Z_STREAM_END);
    buffer_truncate(out, out->size - z.avail_out);
    deflateEnd(&z);
}

static inline void assert_buffer_equal(const Buffer *a, const Buffer *b) {
    assert_int_equal(a->size, b->size);
    assert_true(a->size == 0 || memcmp(a->data, b->data, a->size) == 0);
}
