#include <sys/mman.h>
#include <unistd.h>

#include "base/fileio.h"
#include "codec/fec.h"
#include "codec/hash-tree.h"
#include "payload/verity.h"
#include "support/test.h"

static unsigned field_multiply(unsigned a, unsigned b) {
    unsigned product = 0;

    for (unsigned bit = 8; bit-- > 0;)
        product = (product << 1 ^ (product & 0x80 ? 0x11d : 0)) ^ (b >> bit & 1 ? a : 0);
    return product;
}

/* The definition of the code: as a polynomial, a codeword is 0 at each root. */
static void test_codewords_vanish_at_the_roots(_unused_ void **state) {
    uint64_t seed = 1;

    for (size_t roots = 1; roots < FEC_CODEWORD_SIZE; roots += roots < 24 ? 1 : 115) {
        _cleanup_(fec_freep) Fec *fec = fec_new(roots);
        uint8_t word[FEC_CODEWORD_SIZE] = {0};
        size_t k = FEC_CODEWORD_SIZE - roots;

        random_fill(&seed, word, k);
        for (size_t position = k; position-- > 0;)
            fec_add(fec, position, &word[position], 1, word + k);
        for (unsigned i = 0, root = 1; i < roots; i++, root = field_multiply(root, 2)) {
            unsigned value = 0;
            for (size_t j = 0; j < sizeof(word); j++)
                value = field_multiply(value, root) ^ word[j];
            assert_int_equal(value, 0);
        }
    }
}

static Partition make_partition(uint64_t data_blocks, uint32_t block_size, uint32_t roots) {
    Partition p = {.verity = {.tree_data = {0, data_blocks}, .algorithm = "sha1", .fec_roots = roots}};
    Verity *v = &p.verity;
    HashTree tree;

    assert_true(hash_tree_init(&tree, v->algorithm, NULL, 0, block_size, data_blocks));
    v->tree = (Extent){data_blocks, tree.blocks};
    v->fec_data = (Extent){0, extent_end(v->tree)};
    v->fec = (Extent){v->fec_data.count, DIV_ROUND_UP(v->fec_data.count, 255 - roots) * roots};
    p.new_image.size = extent_end(v->fec) * block_size;
    return p;
}

static Digest compute(const Partition *p, uint32_t block_size, uint64_t junk_seed, bool backwards) {
    size_t size = (size_t) p->new_image.size, data_size = (size_t) p->verity.tree.start * block_size;
    _cleanup_close_ int fd = memfd_create("image", MFD_CLOEXEC);
    _cleanup_free_ uint8_t *image = xmalloc(size);
    Device device = {.path = "image", .fd = fd, .direct_fd = -1, .size = size};
    ApplyContext c = {.block_size = block_size, .target = &device};
    size_t n = verity_step_count(p, block_size);
    Error error;

    random_fill(&(uint64_t){7}, image, data_size);
    random_fill(&junk_seed, image + data_size, size - data_size);
    assert_int_equal(pwrite_full(fd, image, size, 0), 0);
    for (size_t first = 0, end = 0; first < n; first = end) {
        while (end < n && verity_step_stage(p, block_size, end) == verity_step_stage(p, block_size, first))
            end++;
        assert_true(end == n || verity_step_stage(p, block_size, end) > verity_step_stage(p, block_size, first));
        for (size_t i = first; i < end; i++)
            assert_int_equal(verity_step_run(&c, p, backwards ? first + end - 1 - i : i, &error), 0);
        if (backwards)
            assert_int_equal(verity_step_run(&c, p, first, &error), 0);
    }
    assert_int_equal(pread_full(fd, image, size, 0), size);
    return sha256_of(image, size);
}

static void test_steps_in_any_order_and_twice(_unused_ void **state) {
    for (uint32_t block_size = 512; block_size <= 4096; block_size *= 8) {
        Partition p = make_partition(17 * MIB / block_size + 3, block_size, 2);
        Error error;

        assert_int_equal(verity_check(&p, block_size, &error), 0);
        assert_true(verity_step_count(&p, block_size) >= 6);

        Digest forwards = compute(&p, block_size, 1, false), backwards = compute(&p, block_size, 2, true);
        assert_true(digest_equal(&forwards, &backwards));
    }
    assert_int_equal(verity_step_count(&(Partition){0}, 4096), 0);
}

#define ASSERT_REFUSED(change, expected)                                                                               \
    do {                                                                                                               \
        Partition p = make_partition(1000, 4096, 2);                                                                   \
        Error error;                                                                                                   \
        change;                                                                                                        \
        assert_int_equal(verity_check(&p, 4096, &error), -1);                                                          \
        assert_int_equal(error.code, expected);                                                                        \
    } while (false)

static void test_bad_descriptions_are_refused(_unused_ void **state) {
    Operation into_tree = {.target = {&(Extent){999, 2}, 1}};

    ASSERT_REFUSED(p.verity.tree.start--, ERROR_PARTITION_INFO);
    ASSERT_REFUSED(p.verity.tree.start = UINT64_MAX, ERROR_PARTITION_INFO);
    ASSERT_REFUSED(p.verity.fec_data.count = UINT64_MAX, ERROR_PARTITION_INFO);
    ASSERT_REFUSED((p.verity.fec.start--, p.verity.fec_data.count--), ERROR_PARTITION_INFO);
    ASSERT_REFUSED(p.new_image.size--, ERROR_PARTITION_INFO);
    ASSERT_REFUSED((p.operations = &into_tree, p.n_operations = 1), ERROR_PARTITION_INFO);
    ASSERT_REFUSED(p.verity.algorithm = "md5", ERROR_VERITY);
    ASSERT_REFUSED(p.verity.algorithm = NULL, ERROR_VERITY);
    ASSERT_REFUSED(p.verity.tree.count--, ERROR_VERITY);
    ASSERT_REFUSED(p.verity.tree_data.count = 0, ERROR_VERITY);
    ASSERT_REFUSED(p.verity.fec.count--, ERROR_VERITY);
    ASSERT_REFUSED(p.verity.fec_roots = 0, ERROR_VERITY);
    ASSERT_REFUSED(p.verity.fec_roots = 255, ERROR_VERITY);
}

int main(void) {
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(test_codewords_vanish_at_the_roots),
        cmocka_unit_test(test_steps_in_any_order_and_twice),
        cmocka_unit_test(test_bad_descriptions_are_refused),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
