#include "base/memory.h"
#include "codec/sieve.h"
#include "support/test.h"

#define DATA_MAX 600
#define SOUGHT_MAX 12

typedef struct Hits {
    unsigned count[SOUGHT_MAX][DATA_MAX];
} Hits;

static bool on_hit(void *userdata, size_t number, size_t offset) {
    ((Hits *) userdata)->count[number][offset]++;
    return true;
}

/* With only two byte values, blocks repeat, overlap and come in runs. */
static void test_it_reports_what_comparing_at_every_offset_finds(_unused_ void **state) {
    uint64_t seed = 1;

    for (int round = 0; round < 200; round++) {
        size_t block = 1 + random_below(&seed, 9), size = block + random_below(&seed, DATA_MAX - block);
        size_t n = random_below(&seed, SOUGHT_MAX + 1), origins[SOUGHT_MAX];
        _cleanup_free_ uint8_t *data = xmalloc(size);
        _cleanup_free_ Hits *hits = NEW(Hits, 1);
        _cleanup_(sieve_done) Sieve sieve;
        Sought *sought = NEW(Sought, n);

        for (size_t i = 0; i < size; i++)
            data[i] = random_below(&seed, 2) ? 0xff : 0;
        for (size_t i = 0; i < n; i++) {
            origins[i] = random_below(&seed, size - block + 1);
            sought[i] = (Sought){.key = block_key(data + origins[i], block), .number = i};
        }
        sieve_init(&sieve, block, sought, n);
        sieve_scan(&sieve, data, block - 1, on_hit, hits);
        sieve_scan(&sieve, data, size, on_hit, hits);

        for (size_t i = 0; i < n; i++)
            for (size_t at = 0; at + block <= size; at++) {
                bool repeats = at > 0 && memcmp(data + at - 1, data + at, block) == 0;
                assert_int_equal(hits->count[i][at], !repeats && memcmp(data + at, data + origins[i], block) == 0);
            }
    }
}

static bool on_unwanted_hit(void *count, _unused_ size_t number, _unused_ size_t offset) {
    ++*(size_t *) count;
    return false;
}

static void test_a_key_that_nobody_wants_is_not_reported_again(_unused_ void **state) {
    const uint8_t data[] = "abababababababab";
    const Sought twins[] = {{.key = block_key(data, 4)}, {.key = block_key(data, 4), .number = 1}};
    _cleanup_(sieve_done) Sieve sieve = {0};
    size_t count = 0;

    sieve_init(&sieve, 4, xmemdup(twins, sizeof(twins)), ELEMENTSOF(twins));
    sieve_scan(&sieve, data, sizeof(data), on_unwanted_hit, &count);
    assert_int_equal(count, ELEMENTSOF(twins));
}

int main(void) {
    const struct CMUnitTest tests[] = {cmocka_unit_test(test_it_reports_what_comparing_at_every_offset_finds),
                                       cmocka_unit_test(test_a_key_that_nobody_wants_is_not_reported_again)};

    return cmocka_run_group_tests(tests, NULL, NULL);
}
