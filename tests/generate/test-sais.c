#include "base/memory.h"
#include "generate/sais.h"
#include "support/test.h"

/* Each suffix is smaller than the next, so none comes twice. */
static void assert_sorts(const uint8_t *data, size_t size) {
    _cleanup_free_ uint8_t *exact = xmemdup(data, size);
    _cleanup_free_ int32_t *suffixes = NEW(int32_t, size);

    sais_sort(exact, suffixes, (int32_t) size);
    for (size_t i = 0; i < size; i++)
        assert_in_range(suffixes[i], 0, size - 1);
    for (size_t i = 1; i < size; i++) {
        size_t a = (size_t) suffixes[i - 1], b = (size_t) suffixes[i];
        int order = memcmp(data + a, data + b, size - MAX(a, b));

        assert_true(order < 0 || (order == 0 && a > b));
    }
}

static void test_every_short_text_of_three_symbols(_unused_ void **state) {
    uint8_t data[9] = {0};

    for (size_t size = 0, count = 1; size <= sizeof(data); size++, count *= 3)
        for (size_t number = 0; number < count; number++) {
            for (size_t i = 0, rest = number; i < size; i++, rest /= 3)
                data[i] = (uint8_t[]){0, 1, UINT8_MAX}[rest % 3];
            assert_sorts(data, size);
        }
}

/* These are reduced several times. */
static void test_texts_that_repeat_themselves(_unused_ void **state) {
    uint8_t data[2000];
    uint64_t seed = 1;

    for (int round = 0; round < 100; round++) {
        size_t size = 1 + random_below(&seed, sizeof(data)), period = 1 + random_below(&seed, 40);
        size_t n_symbols = (size_t) 2 << random_below(&seed, 8);

        for (size_t i = 0; i < size; i++)
            data[i] =
                i < period || !random_below(&seed, 100) ? (uint8_t) random_below(&seed, n_symbols) : data[i - period];
        assert_sorts(data, size);
    }
}

int main(void) {
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(test_every_short_text_of_three_symbols),
        cmocka_unit_test(test_texts_that_repeat_themselves),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}
