/* Properties of packing: deflate comes back from its hints, and recipes give back their target or an error. */
#include "base/text.h"
#include "codec/repatch.h"
#include "generate/bsdiff.h"
#include "generate/deflate-hints.h"
#include "payload/recompression.h"
#include "samples.h"

/* However the data is cut. */
static void assert_deflate_comes_back(uint64_t *seed, unsigned level, const Buffer *plain, const Buffer *hints,
                                      const Buffer *packed) {
    PackJob job = {{.format = PACK_DEFLATE, .level = level, .mode = PACK_STREAMED},
                   plain->size,
                   packed->size,
                   hints->data,
                   hints->size};
    _cleanup_(buffer_done) Buffer again = {0};
    _cleanup_(packer_freep) Packer *packer = NULL;
    BufferSink sink = buffer_sink(&again, SIZE_MAX);
    Error error;

    assert_int_equal(packer_new(&job, &sink.sink, &packer, &error), 0);
    for (size_t at = 0, n; at < plain->size; at += n) {
        n = 1 + random_below(seed, plain->size - at);
        assert_int_equal(packer_write(packer, plain->data + at, n, &error), 0);
    }
    assert_buffer_equal(&again, packed);
}

/* With a stretch of noise, for which zlib stores blocks, across the packer's slices. */
static void test_deflate_comes_back_at_every_level(_unused_ void **state) {
    uint64_t seed = 1;

    for (unsigned round = 0; round < 18; round++) {
        unsigned level = 1 + round % 9;
        _cleanup_(buffer_done) Buffer plain = sample_make(&seed, round < 9 ? 1 + random_below(&seed, 3000) : 300000);
        _cleanup_(buffer_done) Buffer packed = {0}, hints = {0};

        if (round >= 9)
            random_fill(&seed, plain.data + 90000 + random_below(&seed, 9000), 70000);
        sample_deflate(&plain, (int) level, -15, 8, Z_DEFAULT_STRATEGY, &packed);
        assert_true(deflate_hints_make(&packed, &plain, level, &hints));
        /* Little but the blocks' sizes, so both tokens and codes were foreseen. */
        assert_in_range(hints.size, 1, 64);
        assert_deflate_comes_back(&seed, level, &plain, &hints, &packed);
    }
}

/* A short stream has room for many mistakes, which another level or strategy brings about. */
static void test_wrong_guesses_are_mended(_unused_ void **state) {
    uint64_t seed = 2;
    unsigned mended = 0;

    for (unsigned round = 0; round < 200; round++) {
        _cleanup_(buffer_done) Buffer plain = sample_make(&seed, 1 + random_below(&seed, 1500));
        _cleanup_(buffer_done) Buffer packed = {0}, hints = {0};
        unsigned level = 1 + (unsigned) random_below(&seed, 9);

        sample_deflate(&plain, 1 + (int) random_below(&seed, 9), -15, 1 + (int) random_below(&seed, 9),
                       (int) random_below(&seed, 5), &packed);
        if (!deflate_hints_make(&packed, &plain, level, &hints))
            continue;

        ByteReader r = {hints.data, hints.size, false};
        uint64_t blocks_size = byte_reader_number(&r, UINT32_MAX);
        mended += blocks_size < r.left;
        assert_deflate_comes_back(&seed, level, &plain, &hints, &packed);
    }
    assert_true(mended > 30);
}

/* The target is "head", zlib's stream of the text without its first two bytes, and "tail". */
static int apply_recipe(void (*spoil)(Recipe *), uint64_t memory_max, Error *error) {
    uint64_t seed = 3;
    _cleanup_(buffer_done) Buffer text = sample_make(&seed, 5000), old = {0}, new = {0}, encoded = {0}, data = {0};
    _cleanup_(buffer_done) Buffer result = {0};
    _cleanup_(recipe_done) Recipe r = {0};
    PackJob job = {{.format = PACK_ZLIB, .level = 6, .mode = PACK_STREAMED, .window = 32768, .tuning = 8},
                   .plain_size = text.size};

    sample_deflate(&text, 6, 15, 8, Z_DEFAULT_STRATEGY, &old);
    job.packed_size = old.size;
    buffer_append(&new, "head", 4);
    buffer_append(&new, old.data + 2, old.size - 2);
    buffer_append(&new, "tail", 4);
    r.output_hash = sha256_of(new.data, new.size);
    *APPEND(r.source[0].steps, r.source[0].n) = (RecipeStep){RECIPE_UNPACK, .job = job};
    stage_add(&r.source[1], RECIPE_COPY, text.size);
    stage_add(&r.source[2], RECIPE_COPY, text.size);
    stage_add(&r.target[0], RECIPE_COPY, text.size);
    *APPEND(r.target[1].steps, r.target[1].n) =
        (RecipeStep){RECIPE_INSERT, .job = {.hints = new.data, .hints_size = 4}};
    *APPEND(r.target[1].steps, r.target[1].n) = (RecipeStep){RECIPE_PACK, .job = job, .skip = 2};
    *APPEND(r.target[1].steps, r.target[1].n) =
        (RecipeStep){RECIPE_INSERT, .job = {.hints = new.data + new.size - 4, .hints_size = 4}};
    if (spoil)
        spoil(&r);

    assert_true(recipe_encode(&r, &encoded));
    buffer_append(&data, REPATCH_MAGIC "\0\0\0\0", REPATCH_HEADER_SIZE);
    compress_brotli(encoded.data, encoded.size, 1, &data);
    write_le(data.data + 4, 4, data.size - REPATCH_HEADER_SIZE);
    bsdiff_encode(&text, &text, &(Matches){&(Match){0, 0, text.size}, 1}, PATCH_COMPACT, EFFORT_QUICK, &data);

    MemorySource source = memory_source(old.data, old.size);
    BufferSink sink = buffer_sink(&result, new.size);
    if (repatch(&source.source, data.data, data.size, new.size, memory_max, NULL, &sink.sink, error) < 0)
        return -1;
    assert_buffer_equal(&result, &new);
    return 0;
}

static void spoil_hash(Recipe *r) {
    r->output_hash.bytes[0] ^= 1;
}

static void spoil_level(Recipe *r) {
    r->target[1].steps[1].job.packing.level = 1;
}

static void spoil_range_of_level(Recipe *r) {
    r->target[1].steps[1].job.packing.level = 10;
}

static void spoil_chain(Recipe *r) {
    r->source[1].steps[0].size--;
}

static void spoil_extents(Recipe *r) {
    r->target[1].steps[1].skip++;
}

static void spoil_plain_size(Recipe *r) {
    r->source[0].steps[0].job.plain_size++;
    r->source[1].steps[0].size++;
    r->source[2].steps[0].size++;
}

static void test_a_recipe_gives_its_target_or_says_why_not(_unused_ void **state) {
    static const struct {
        void (*spoil)(Recipe *);
        uint64_t memory_max;
        ErrorCode code;
        const char *words;
    } cases[] = {
        {spoil_hash, MIB, ERROR_SOURCE, "to other bytes"},
        {spoil_level, MIB, ERROR_SOURCE, "to other bytes"},
        {spoil_range_of_level, MIB, ERROR_OPERATION, "malformed"},
        {spoil_chain, MIB, ERROR_OPERATION, "malformed"},
        {spoil_extents, MIB, ERROR_OPERATION, "does not fit its extents"},
        {spoil_plain_size, MIB, ERROR_OPERATION, "unpacks to another size"},
        {NULL, 100 * KIB, ERROR_SOURCE, "of memory"},
    };
    Error error;

    assert_int_equal(apply_recipe(NULL, MIB, &error), 0);
    for (size_t i = 0; i < ELEMENTSOF(cases); i++) {
        assert_int_equal(apply_recipe(cases[i].spoil, cases[i].memory_max, &error), -1);
        assert_int_equal(error.code, cases[i].code);
        assert_non_null(strstr(error.message, cases[i].words));
    }
}

/* Payloads in the field have such hashes, so the way from the sample to the compressor's input must stay. */
static void test_a_sample_means_what_it_did(_unused_ void **state) {
    Compressor c = {.packing = {.format = PACK_LZ4, .level = 9}, .largest = MIB};
    Recompression r = {&c, 1, .sample = {(uint8_t *) "a sample of some text", 21, 0}};
    Error error;

    assert_true(parse_hex("8d75c91232b6eb9139a3a7731921e6af28c2bb19ce2a2dceca2d9e88f9ebbc17", c.sample_hash.bytes,
                          sizeof(Digest)));
    assert_int_equal(recompression_find_unfit(&r, 1 << PACK_LZ4, NULL, &error), 0);
    c.packing.level = 8;
    assert_int_equal(recompression_find_unfit(&r, 1 << PACK_LZ4 | 1 << PACK_XZ, NULL, &error), 1 << PACK_LZ4);
    assert_int_equal(recompression_find_unfit(&r, 1 << PACK_XZ, NULL, &error), 0);
}

int main(void) {
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(test_deflate_comes_back_at_every_level),
        cmocka_unit_test(test_wrong_guesses_are_mended),
        cmocka_unit_test(test_a_recipe_gives_its_target_or_says_why_not),
        cmocka_unit_test(test_a_sample_means_what_it_did),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
