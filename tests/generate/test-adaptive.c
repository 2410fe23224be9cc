#include "generate/build.h"
#include "payload/index.h"
#include "support/test.h"

#define N_BLOCKS 1500

/* Stretches of zeros and of blocks that compress well, of any length. */
static void write_image(uint64_t *seed, const Output *image) {
    Error error;

    assert_int_equal(output_resize(image, N_BLOCKS * BLOCK, &error), 0);
    for (size_t block = 0; block < N_BLOCKS; block += random_below(seed, 100))
        for (size_t n = random_below(seed, 400); n > 0 && block < N_BLOCKS; n--, block++)
            assert_int_equal(output_write(image, block * BLOCK, seed, sizeof(*seed), &error), 0);
}

static size_t count_operations(uint64_t seed, size_t operations_max) {
    _cleanup_(manifest_freep) Manifest *m = NEW(Manifest, 1);
    _cleanup_(output_done) Output image = OUTPUT_INIT;
    _cleanup_(input_freep) Input *input = NULL;
    const Workers workers = {.threads = 1};
    Spool spool = {OUTPUT_INIT, 0};
    unsigned writes[N_BLOCKS] = {0};
    Error error;

    *m = (Manifest){.partitions = NEW(Partition, 1), .n_partitions = 1};
    m->partitions->name = xstrdup("root");
    assert_int_equal(output_open(&image, "scratch", &error), 0);
    assert_int_equal(output_open(&spool.file, "scratch", &error), 0);
    write_image(&seed, &image);
    assert_int_equal(input_from_output(&image, N_BLOCKS * BLOCK, &input, &error), 0);

    Build b = {.workers = &workers, .spool = &spool, .partition = m->partitions, .new_input = input};
    assert_int_equal(blocks_scan(input, input->size, true, &workers, NULL, &b.new_blocks, &error), 0);
    assert_int_equal(build_adaptive(&b, operations_max, &error), 0);
    assert_int_equal(index_check(b.partition, BLOCK, &error), 0);
    for (const Operation *op = b.partition->operations; op < b.partition->operations + b.partition->n_operations; op++)
        for (const Extent *e = op->target.items; e < op->target.items + op->target.n; e++)
            for (uint64_t block = e->start; block < extent_end(*e); block++)
                writes[block]++;
    for (size_t block = 0; block < N_BLOCKS; block++)
        assert_int_equal(writes[block], 1);
    blocks_done(&b.new_blocks);
    output_done(&spool.file);
    return b.partition->n_operations;
}

/* A device's memory depends on it. */
static void test_pieces_grow_until_they_are_few_enough(_unused_ void **state) {
    assert_true(count_operations(1, SIZE_MAX) > 100);
    assert_in_range(count_operations(2, 40), 25, 40);
    assert_in_range(count_operations(3, 0), N_BLOCKS * BLOCK / PIECE_SIZE_MAX, 20);
}

int main(void) {
    const struct CMUnitTest tests[] = {cmocka_unit_test(test_pieces_grow_until_they_are_few_enough)};

    return cmocka_run_group_tests(tests, NULL, NULL);
}
