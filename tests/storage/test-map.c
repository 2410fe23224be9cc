#include "storage/map.h"
#include "support/test.h"

#define BLOCKS (UINT64_C(4) * MAP_RUNS_MAX)

/* Every other block is zero, but for one long stretch. */
static void test_a_shredded_image_keeps_its_long_runs_and_a_short_table(_unused_ void **state) {
    Operation zero = {.type = OP_ZERO};
    const Partition p = {.new_image = {.size = UINT64_C(4096) * BLOCKS}, .operations = &zero, .n_operations = 1};
    _cleanup_(map_done) Map map = {0}, decoded = {0};
    _cleanup_(buffer_done) Buffer encoded = {0};
    Error error;

    extents_append(&zero.target, 0, 100);
    for (uint64_t block = 101; block < BLOCKS; block += 2)
        extents_append(&zero.target, block, 1);
    map_plan(&(Blueprint){.partition = &p, .block_size = 4096}, &map);
    extents_done(&zero.target);

    assert_int_equal(map.n_runs, 3);
    assert_int_equal(map_find(&map, UINT64_C(99) * 4096)->kind, RUN_ZERO);
    assert_int_equal(map.store_size, UINT64_C(4096) * (1 + BLOCKS - 100));
    map_encode(&map, &encoded);
    assert_int_equal(map_decode(encoded.data, encoded.size, &decoded, &error), 0);
    assert_int_equal(decoded.store_size, map.store_size);
}

static void test_a_hash_tree_is_stored_where_an_operation_zeroes_it(_unused_ void **state) {
    Operation zero = {.type = OP_ZERO, .target = {&(Extent){0, 10}, 1}};
    const Partition p = {.new_image = {.size = 40960}, .operations = &zero, .n_operations = 1, .verity.tree = {4, 2}};
    _cleanup_(map_done) Map map = {0};

    map_plan(&(Blueprint){.partition = &p, .block_size = 4096}, &map);
    for (uint64_t block = 0; block < 10; block++)
        assert_int_equal(map_find(&map, block * 4096)->kind, block == 4 || block == 5 ? RUN_STORE : RUN_ZERO);
}

int main(void) {
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(test_a_shredded_image_keeps_its_long_runs_and_a_short_table),
        cmocka_unit_test(test_a_hash_tree_is_stored_where_an_operation_zeroes_it),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}
