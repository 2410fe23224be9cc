#include "codec/bspatch.h"
#include "generate/bsdiff.h"
#include "samples.h"

#define MINUS(n) (UINT64_C(1) << 63 | (n))

static int apply(const Buffer *old, const Buffer *patch, size_t new_size, Buffer *result, Error *error) {
    MemorySource source = memory_source(old->data, old->size);
    BufferSink sink = buffer_sink(result, SIZE_MAX);

    buffer_truncate(result, 0);
    return bspatch(&source.source, patch->data, patch->size, new_size, &sink.sink, error);
}

/* Returns the size of the patch. */
static size_t round_trip(const Buffer *old, const Buffer *new, PatchFormat format) {
    _cleanup_(matches_done) Matches matches = align(old, new);
    _cleanup_(buffer_done) Buffer patch = {0}, result = {0};
    Error error;

    bsdiff_encode(old, new, &matches, format, EFFORT_QUICK, &patch);
    assert_int_equal(apply(old, &patch, new->size, &result, &error), 0);
    assert_buffer_equal(&result, new);
    return patch.size;
}

static void test_edits_give_small_patches(_unused_ void **state) {
    for (uint64_t i = 1; i <= 60; i++) {
        uint64_t seed = i;
        size_t size = i <= 20 ? (size_t) i - 1 : 1 + random_below(&seed, 80000), edits = 1 + random_below(&seed, 30);
        _cleanup_(buffer_done) Buffer old = sample_make(&seed, size), new = sample_edit(&seed, &old, edits);
        _cleanup_(buffer_done) Buffer unrelated = sample_make(&seed, random_below(&seed, 3000));

        for (PatchFormat format = PATCH_ANDROID; format <= PATCH_COMPACT; format++) {
            assert_in_range(round_trip(&old, &new, format), 0, 250 + 60 * edits);
            round_trip(&old, &unrelated, format);
        }
    }
}

/* A plain bsdiff takes quadratic time on these. */
static void test_repetitive_data(_unused_ void **state) {
    for (size_t period = 1; period <= 3; period++) {
        _cleanup_(buffer_done) Buffer old = {0}, new = {0};

        for (size_t i = 0; i < 300000; i++) {
            *buffer_extend(&old, 1) = (uint8_t) (i % period + (i == 150000));
            *buffer_extend(&new, 1) = (uint8_t) ((i + 1) % period + (i % 70001 == 0));
        }
        assert_in_range(round_trip(&old, &new, PATCH_COMPACT), 0, 300);
    }
}

static void test_moved_addresses_cost_little(_unused_ void **state) {
    _cleanup_(buffer_done) Buffer old = {0}, new = {0};
    uint64_t seed = 3;

    for (size_t i = 0; i < 5000; i++) {
        uint64_t address = random_next(&seed) >> 1;
        random_fill(&seed, buffer_extend(&old, 12), 12);
        buffer_append(&new, old.data + old.size - 12, 12);
        write_le(buffer_extend(&old, 8), 8, address);
        write_le(buffer_extend(&new, 8), 8, address - 0x7f80);
    }
    assert_in_range(round_trip(&old, &new, PATCH_COMPACT), 0, 200);
}

/* Applies a BSDF2 patch with these triples to "abcdef". Every difference is 1, and the literals are "XYZ". */
static void check_triples(const uint64_t *numbers, size_t n, size_t new_size, const char *expected,
                          const char *refusal) {
    _cleanup_(buffer_done) Buffer control = {0}, patch = {0}, result = {0};
    Error error;

    for (size_t i = 0; i < n; i++)
        write_le(buffer_extend(&control, 8), 8, numbers[i]);
    buffer_append(&patch, "BSDF2\2\2\2", 8);
    buffer_extend(&patch, 24);
    compress_brotli(control.data, control.size, 1, &patch);
    size_t control_end = patch.size;
    compress_brotli("\1\1\1\1\1\1\1\1", 8, 1, &patch);
    write_le(patch.data + 8, 8, control_end - 32);
    write_le(patch.data + 16, 8, patch.size - control_end);
    write_le(patch.data + 24, 8, new_size);
    compress_brotli("XYZ", 3, 1, &patch);

    assert_int_equal(apply(&(Buffer){(uint8_t *) "abcdef", 6, 0}, &patch, new_size, &result, &error), refusal ? -1 : 0);
    if (refusal)
        assert_non_null(strstr(error.message, refusal));
    else
        assert_string_equal(buffer_string(&result), expected);
}

static void test_triples(_unused_ void **state) {
    check_triples((uint64_t[]){0, 0, 4, 2, 1, MINUS(6), 1, 2, 0}, 9, 6, "fgXbYZ", NULL);
    /* Outside the old data there are zeros. */
    check_triples((uint64_t[]){0, 0, MINUS(1), 2, 0, 4, 2, 0, 0}, 9, 4, "\1bg\1", NULL);
    check_triples((uint64_t[]){5, 0, 0}, 3, 4, NULL, "invalid control");
    check_triples((uint64_t[]){MINUS(1), 0, 0}, 3, 4, NULL, "invalid control");
    check_triples((uint64_t[]){1, 0, INT64_MAX, 1, 0, 0}, 6, 2, NULL, "invalid control");
    check_triples((uint64_t[]){0, 4, 0}, 3, 4, NULL, "ends before");
    check_triples((uint64_t[]){1, 1, 0}, 3, 4, NULL, "ends before");
}

static void test_wrong_sizes_are_refused(_unused_ void **state) {
    uint64_t seed = 4;
    _cleanup_(buffer_done) Buffer old = sample_make(&seed, 5000), new = sample_edit(&seed, &old, 9), result = {0};
    _cleanup_(matches_done) Matches matches = align(&old, &new);
    Error error;

    for (PatchFormat format = PATCH_ANDROID; format <= PATCH_COMPACT; format++) {
        _cleanup_(buffer_done) Buffer patch = {0};

        bsdiff_encode(&old, &new, &matches, format, EFFORT_QUICK, &patch);
        assert_int_equal(apply(&old, &patch, new.size + 1, &result, &error), -1);
        if (format == PATCH_COMPACT) {
            assert_int_equal(apply(&(Buffer){old.data, 100, 0}, &patch, new.size, &result, &error), -1);
            assert_non_null(strstr(error.message, "outside its source"));
        }
        for (size_t size = 0; size < patch.size; size++)
            assert_int_equal(apply(&old, &(Buffer){patch.data, size, 0}, new.size, &result, &error), -1);
    }
}

int main(void) {
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(test_edits_give_small_patches),    cmocka_unit_test(test_repetitive_data),
        cmocka_unit_test(test_moved_addresses_cost_little), cmocka_unit_test(test_triples),
        cmocka_unit_test(test_wrong_sizes_are_refused),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
