#include <bzlib.h>
#include <lzma.h>

#include "codec/decoder.h"
#include "generate/compress.h"
#include "samples.h"

static Buffer encode(Compression c, const Buffer *plain) {
    unsigned size = (unsigned) plain->size * 2 + 1000;
    Buffer out = {0};

    if (c == COMPRESSION_BZIP2) {
        char *room = (char *) buffer_extend(&out, size);
        assert_int_equal(BZ2_bzBuffToBuffCompress(room, &size, (char *) plain->data, (unsigned) plain->size, 1, 0, 0),
                         BZ_OK);
        buffer_truncate(&out, size);
    } else if (c == COMPRESSION_XZ)
        compress_xz(plain->data, plain->size, EFFORT_SMALLEST, &out);
    else if (c == COMPRESSION_ZSTD)
        compress_zstd(plain->data, plain->size, EFFORT_QUICK, &out);
    else if (c == COMPRESSION_BROTLI)
        compress_brotli(plain->data, plain->size, 4, &out);
    else if (c == COMPRESSION_DEFLATE)
        sample_deflate(plain, 6, -15, 8, Z_DEFAULT_STRATEGY, &out);
    else
        buffer_append(&out, plain->data, plain->size);
    return out;
}

static void test_any_read_size_gives_the_data(_unused_ void **state) {
    uint64_t seed = 1;

    for (Compression c = COMPRESSION_NONE; c <= COMPRESSION_DEFLATE; c++)
        for (size_t size = 0; size < 300000; size = size * 20 + 1) {
            _cleanup_(buffer_done) Buffer plain = sample_make(&seed, size), packed = encode(c, &plain), result = {0};
            _cleanup_(decoder_freep) Decoder *d = NULL;
            uint8_t chunk[3000];
            Error error;

            if (c != COMPRESSION_NONE)
                buffer_append(&packed, "after the end", 13);
            assert_int_equal(decoder_new(c, packed.data, packed.size, &d, &error), 0);
            for (ssize_t n = 1; n > 0; buffer_append(&result, chunk, (size_t) n)) {
                n = decoder_read(d, chunk, 1 + random_below(&seed, sizeof(chunk)), &error);
                assert_true(n >= 0);
            }
            assert_buffer_equal(&result, &plain);
        }
}

static void assert_refused(Compression c, const uint8_t *data, size_t size, const char *words) {
    _cleanup_(buffer_done) Buffer result = {0};
    BufferSink sink = buffer_sink(&result, MIB);
    Error error;

    assert_int_equal(decode_all(c, data, size, &sink.sink, &error), -1);
    assert_int_equal(error.code, ERROR_OPERATION);
    assert_non_null(strstr(error.message, words));
}

static void test_damage_is_refused(_unused_ void **state) {
    uint64_t seed = 2;
    _cleanup_(buffer_done) Buffer plain = sample_make(&seed, 2000);

    for (Compression c = COMPRESSION_BZIP2; c <= COMPRESSION_DEFLATE; c++) {
        _cleanup_(buffer_done) Buffer packed = encode(c, &plain);

        for (size_t size = 0; size < packed.size; size += 1 + size / 4)
            assert_refused(c, packed.data, size, "cut short");
        assert_refused(c, packed.data, packed.size - 1, "cut short");
        memset(packed.data, 0xff, packed.size);
        assert_refused(c, packed.data, packed.size, "corrupt");
    }
}

static void test_large_windows_are_refused(_unused_ void **state) {
    static const uint8_t zstd[] = {0x28, 0xb5, 0x2f, 0xfd, 0, (27 - 10) << 3, 0x09, 0, 0, 'x'};
    /* A stream header, and a block header with an LZMA2 dictionary of 128 MiB. */
    uint8_t xz[24] = {0xfd, '7', 'z', 'X', 'Z', 0, [12] = 2, 0, 0x21, 1, 30};

    write_le(xz + 8, 4, lzma_crc32(xz + 6, 2, 0));
    write_le(xz + 20, 4, lzma_crc32(xz + 12, 8, 0));
    assert_refused(COMPRESSION_ZSTD, zstd, sizeof(zstd), "above the limit");
    assert_refused(COMPRESSION_XZ, xz, sizeof(xz), "above the limit");
}

int main(void) {
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(test_any_read_size_gives_the_data),
        cmocka_unit_test(test_damage_is_refused),
        cmocka_unit_test(test_large_windows_are_refused),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
