#include "codec/puff.h"
#include "codec/puffpatch.h"
#include "generate/bsdiff.h"
#include "generate/excerpt.h"
#include "samples.h"

/* A few bytes, then a stream, of which most blocks are puffed. Those before a stored block are enough. */
static Excerpt make_excerpt(uint64_t *seed, const Buffer *plain, int level, int memory, int strategy) {
    _cleanup_(buffer_done) Buffer puff = {0};
    size_t lead = random_below(seed, 3);
    Excerpt e = {0};
    Error error;

    random_fill(seed, buffer_extend(&e.raw, lead), lead);
    sample_deflate(plain, level, -15, memory, strategy, &e.raw);
    for (uint64_t bit = lead * 8, start = bit; puff_block(e.raw.data, e.raw.size, &bit, &puff) == PUFF_EXACT;
         start = bit)
        if (e.deflates.n == 0 || random_below(seed, 6) > 0)
            *APPEND(e.deflates.items, e.deflates.n) = (Deflate){.first_bit = start, .end_bit = bit};
    assert_int_equal(excerpt_puff(&e, &error), 0);
    return e;
}

static int apply(const Excerpt *old, const Excerpt *new, const Matches *matches, PatchFormat format, Error *error) {
    _cleanup_(buffer_done) Buffer patch = {0}, result = {0};
    MemorySource source = memory_source(old->raw.data, old->raw.size);
    BufferSink sink = buffer_sink(&result, SIZE_MAX);

    puff_header_encode(&old->map, &new->map, &patch);
    bsdiff_encode(excerpt_text(old), excerpt_text(new), matches, format, EFFORT_QUICK, &patch);
    if (puffpatch(&source.source, patch.data, patch.size, new->raw.size, &sink.sink, error) < 0)
        return -1;
    assert_buffer_equal(&result, &new->raw);
    return 0;
}

static void test_streams_of_every_kind(_unused_ void **state) {
    static const int strategies[] = {Z_DEFAULT_STRATEGY, Z_FIXED, Z_HUFFMAN_ONLY, Z_RLE};
    size_t blocks = 0;

    for (uint64_t i = 1; i <= 48; i++) {
        uint64_t seed = i;
        int level = 1 + (int) random_below(&seed, 9), memory = 1 + (int) random_below(&seed, 9);
        _cleanup_(buffer_done) Buffer before = sample_make(&seed, random_below(&seed, 60000)),
                                      after = sample_edit(&seed, &before, 5);
        _cleanup_(excerpt_done) Excerpt old = make_excerpt(&seed, &before, level, memory, strategies[i % 4]);
        _cleanup_(excerpt_done) Excerpt new = make_excerpt(&seed, &after, level, memory, strategies[i % 4]);
        _cleanup_(matches_done) Matches matches = align(excerpt_text(&old), excerpt_text(&new));
        Error error;

        assert_int_equal(apply(&old, &new, &matches, i / 4 % 2 ? PATCH_ANDROID : PATCH_COMPACT, &error), 0);
        blocks += new.map.n;
    }
    assert_true(blocks > 200);
}

static void test_source_larger_than_the_cache(_unused_ void **state) {
    uint64_t seed = 5;
    _cleanup_(buffer_done) Buffer plain = {0};

    random_fill(&seed, buffer_extend(&plain, PUFF_CACHE_MAX + MIB), PUFF_CACHE_MAX + MIB);
    for (size_t i = 0; i < plain.size; i++)
        plain.data[i] &= 3;

    /* The new data is the old one's first block: its start, then a byte from each later block, then its rest. */
    _cleanup_(excerpt_done) Excerpt old = {0}, new = {0};
    _cleanup_(matches_done) Matches matches = {0};
    Error error;
    sample_deflate(&plain, 1, -15, 8, Z_HUFFMAN_ONLY, &old.raw);
    for (uint64_t bit = 0, start = 0; puff_block(old.raw.data, old.raw.size, &bit, &old.puffed) == PUFF_EXACT;
         start = bit)
        *APPEND(old.deflates.items, old.deflates.n) = (Deflate){.first_bit = start, .end_bit = bit};
    buffer_append(&new.raw, old.raw.data, (size_t) old.deflates.items[0].end_bit / 8 + 1);
    *APPEND(new.deflates.items, new.deflates.n) = old.deflates.items[0];
    assert_int_equal(excerpt_puff(&old, &error), 0);
    assert_int_equal(excerpt_puff(&new, &error), 0);
    assert_true(old.puffed.size > PUFF_CACHE_MAX);
    for (size_t i = 0; i < old.map.n; i++)
        *APPEND(matches.items, matches.n) = (Match){i, (size_t) old.map.items[i].start + i, 1};
    *APPEND(matches.items, matches.n) = (Match){old.map.n, old.map.n, new.puffed.size - old.map.n};
    assert_int_equal(apply(&old, &new, &matches, PATCH_COMPACT, &error), 0);
}

static void put_code(BitWriter *w, unsigned code, unsigned length) {
    while (length-- > 0)
        bit_writer_put(w, code >> length & 1, 1);
}

/* A fixed block: count times 'a', then 258 bytes from one back. */
static PuffResult puff_fixed_block(size_t count, bool odd_length, Buffer *puff) {
    BitWriter w = {0};
    uint64_t bit = 0;

    bit_writer_put(&w, 3, 3);
    while (count-- > 0)
        put_code(&w, 0x30 + 'a', 8);
    put_code(&w, odd_length ? 0xc4 : 0xc5, 8);
    bit_writer_put(&w, odd_length ? 31 : 0, odd_length ? 5 : 0);
    bit_writer_put(&w, 0, 5 + 7 + 7);

    buffer_truncate(puff, 0);
    PuffResult result = puff_block(w.bytes.data, w.bytes.size, &bit, puff);
    buffer_done(&w.bytes);
    return result;
}

static void test_puff_layout(_unused_ void **state) {
    _cleanup_(buffer_done) Buffer puff = {0};

    assert_int_equal(puff_fixed_block(2, false, &puff), PUFF_EXACT);
    assert_buffer_equal(&puff, &(Buffer){(uint8_t[]){0, 0, 0xa0, 1, 'a', 'a', 0xff, 128, 0, 0, 0xff, 0x81}, 12, 0});
    assert_int_equal(puff_fixed_block(2, true, &puff), PUFF_INEXACT);
    assert_int_equal(puff_fixed_block(127, false, &puff), PUFF_EXACT);
    assert_memory_equal(puff.data + 3, "\176a", 2);
    assert_int_equal(puff_fixed_block(128, false, &puff), PUFF_EXACT);
    assert_memory_equal(puff.data + 3, "\177\0\0a", 4);
    assert_int_equal(puff_fixed_block(65663 + 1, false, &puff), PUFF_EXACT);
    assert_memory_equal(puff.data + 3, "\177\377\377a", 4);
    assert_memory_equal(puff.data + 6 + 65662, "a\0a\377", 4);
}

static void test_wrong_maps_are_refused(_unused_ void **state) {
    for (unsigned fault = 0; fault < 5; fault++) {
        uint64_t seed = 6;
        _cleanup_(buffer_done) Buffer plain = sample_make(&seed, 3000);
        _cleanup_(excerpt_done) Excerpt old = make_excerpt(&seed, &plain, 6, 8, Z_FIXED),
                                        new = make_excerpt(&seed, &plain, 6, 8, Z_FIXED);
        _cleanup_(matches_done) Matches matches = align(excerpt_text(&old), excerpt_text(&new));
        static const char *const words[] = {"do not fit", "do not fit", "do not fit", "no such deflate",
                                            "invalid deflate"};
        Error error;

        old.map.items[0].end_bit += fault == 0 ? 800 : 0;
        new.map.items[0].start += fault == 1;
        new.map.puffed_size += fault == 2;
        old.raw.data[old.map.items[0].first_bit / 8] |= fault == 3 ? 6 : 0;
        new.puffed.data[new.map.items[0].end - 1] ^= fault == 4 ? 2 : 0;
        assert_int_equal(apply(&old, &new, &matches, PATCH_ANDROID, &error), -1);
        assert_non_null(strstr(error.message, words[fault]));
    }
}

int main(void) {
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(test_streams_of_every_kind),
        cmocka_unit_test(test_source_larger_than_the_cache),
        cmocka_unit_test(test_puff_layout),
        cmocka_unit_test(test_wrong_maps_are_refused),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
