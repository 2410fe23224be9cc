/* Whatever the order and size of the writes, both kinds of flash end up with the image. */
#include <sys/stat.h>

#include "base/memory.h"
#include "storage/erase-blocks.h"
#include "storage/sequencer.h"
#include "support/random.h"
#include "support/test.h"

#define BLOCK ((size_t) 4096)
#define ERASE_BLOCK ((size_t) 3 * BLOCK + 512)
#define N_ERASE_BLOCKS 40
#define SIZE (N_ERASE_BLOCKS * ERASE_BLOCK)
#define N_BLOCKS (SIZE / BLOCK)

typedef struct Flash {
    uint8_t bytes[SIZE];
    size_t appended, reads, erases;
    bool unreadable;
} Flash;

static int flash_read(void *userdata, uint64_t offset, void *data, size_t size, Error *error) {
    Flash *f = userdata;

    f->reads++;
    if (f->unreadable)
        return error_set(error, ERROR_GENERIC, "worn out");
    memcpy(data, f->bytes + offset, size);
    return 0;
}

static int flash_replace(void *userdata, uint64_t number, const void *data, _unused_ Error *error) {
    Flash *f = userdata;

    f->erases++;
    memcpy(f->bytes + number * ERASE_BLOCK, data, ERASE_BLOCK);
    return 0;
}

static int flash_append(void *userdata, const void *data, size_t size, _unused_ Error *error) {
    Flash *f = userdata;

    assert_true(size <= SIZE - f->appended);
    memcpy(f->bytes + f->appended, data, size);
    f->appended += size;
    return 0;
}

static EraseBlocks blocks_on(Flash *f) {
    return (EraseBlocks){.block_size = ERASE_BLOCK, .read = flash_read, .replace = flash_replace, .userdata = f};
}

static void test_erase_blocks_behave_like_a_disk(_unused_ void **state) {
    _cleanup_free_ Flash *flash = NEW(Flash, 1);
    _cleanup_free_ uint8_t *disk = xmalloc(SIZE), *seen = xmalloc(SIZE);
    _cleanup_(erase_blocks_done) EraseBlocks e = blocks_on(flash);
    uint64_t seed = 1;
    Error error;

    random_fill(&seed, disk, SIZE);
    memcpy(flash->bytes, disk, SIZE);
    for (int i = 1; i <= 3000; i++) {
        size_t size = 1 + random_below(&seed, i % 4 ? BLOCK : 3 * ERASE_BLOCK), at = random_below(&seed, SIZE - size);

        if (i % 3 == 0) {
            assert_int_equal(erase_blocks_read(&e, at, seen, size, &error), 0);
            assert_true(memcmp(seen, disk + at, size) == 0);
            continue;
        }
        random_fill(&seed, disk + at, size);
        if (i % 5 == 0)
            memset(disk + at, 0, size);
        assert_int_equal(erase_blocks_write(&e, at, i % 5 ? disk + at : NULL, size, &error), 0);
        if (i % 200 == 0) {
            assert_int_equal(erase_blocks_flush(&e, &error), 0);
            assert_true(memcmp(flash->bytes, disk, SIZE) == 0);
        }
    }
}

static void test_writes_in_order_erase_each_block_once_and_read_nothing(_unused_ void **state) {
    _cleanup_free_ Flash *flash = NEW(Flash, 1);
    _cleanup_(erase_blocks_done) EraseBlocks e = blocks_on(flash);
    Error error;

    for (size_t at = 0; at < SIZE; at += BLOCK)
        assert_int_equal(erase_blocks_write(&e, at, NULL, BLOCK, &error), 0);
    assert_int_equal(erase_blocks_flush(&e, &error), 0);
    assert_int_equal(flash->erases, N_ERASE_BLOCKS);
    assert_int_equal(flash->reads, 0);
}

static void test_an_unreadable_block_can_be_overwritten(_unused_ void **state) {
    _cleanup_free_ Flash *flash = NEW(Flash, 1);
    _cleanup_(erase_blocks_done) EraseBlocks e = blocks_on(flash);
    Error error;

    flash->unreadable = true;
    assert_int_equal(erase_blocks_write(&e, 0, "new", 3, &error), 0);
    assert_int_equal(erase_blocks_flush(&e, &error), 0);
    assert_memory_equal(flash->bytes, "new\xff", 4);
}

/* One block each, and each near its place. A quarter of them are zeros. */
static Partition shuffle(uint64_t *seed, size_t reach, uint8_t *image, Extent *extents, Operation *ops) {
    random_fill(seed, image, SIZE);
    for (size_t i = 0; i < N_BLOCKS; i++) {
        size_t other = i - random_below(seed, MIN(i, reach) + 1);

        extents[i] = extents[other];
        extents[other] = (Extent){i, 1};
    }
    for (size_t i = 0; i < N_BLOCKS; i++) {
        ops[i] = (Operation){.type = random_below(seed, 4) ? OP_SOURCE_COPY : OP_ZERO, .target = {&extents[i], 1}};
        if (ops[i].type == OP_ZERO)
            memset(image + extents[i].start * BLOCK, 0, BLOCK);
    }
    return (Partition){.new_image = {.size = SIZE}, .operations = ops, .n_operations = N_BLOCKS};
}

static void test_the_sequencer_gives_the_image_within_the_room_that_was_measured(_unused_ void **state) {
    _cleanup_free_ uint8_t *image = xmalloc(SIZE);
    Extent extents[N_BLOCKS] = {0};
    Operation ops[N_BLOCKS];
    uint64_t seed = 2, room;
    Error error;

    for (size_t reach = 0; reach < N_BLOCKS; reach += 1 + reach / 2) {
        _cleanup_free_ Flash *flash = NEW(Flash, 1);
        _cleanup_(sequencer_done) Sequencer s = {.folder = ".", .append = flash_append, .userdata = flash};
        Partition p = shuffle(&seed, reach, image, extents, ops);
        struct stat st;
        off_t peak = 0;

        for (size_t i = 0; i < N_BLOCKS; i++) {
            size_t at = (size_t) extents[i].start * BLOCK;
            assert_int_equal(sequencer_write(&s, at, ops[i].type == OP_ZERO ? NULL : image + at, BLOCK, &error), 0);
            if (s.n_pages > 0 && fstat(s.fd, &st) == 0)
                peak = MAX(peak, st.st_size);
        }
        assert_int_equal(flash->appended, SIZE);
        assert_true(memcmp(flash->bytes, image, SIZE) == 0);
        assert_true(sequencer_measure(&p, BLOCK, &room));
        assert_int_equal(peak, room);
        assert_int_equal(s.n_pages, 0);
        assert_true(reach > 2 || room <= reach * SIZE / 8);

        p.n_operations--;
        assert_false(sequencer_measure(&p, BLOCK, &room));
    }
}

static void test_the_sequencer_takes_bytes_that_come_twice(_unused_ void **state) {
    _cleanup_free_ uint8_t *image = xmalloc(SIZE);
    _cleanup_free_ Flash *flash = NEW(Flash, 1);
    _cleanup_(sequencer_done) Sequencer s = {.folder = ".", .append = flash_append, .userdata = flash};
    uint64_t seed = 3;
    Error error;

    random_fill(&seed, image, SIZE);
    while (flash->appended < SIZE) {
        size_t near = flash->appended + random_below(&seed, 10 * BLOCK);
        size_t at = MIN(near - MIN(near, 2 * BLOCK), SIZE - 1), size = 1 + random_below(&seed, 3 * BLOCK);

        assert_int_equal(sequencer_write(&s, at, image + at, MIN(size, SIZE - at), &error), 0);
    }
    assert_true(memcmp(flash->bytes, image, SIZE) == 0);
}

int main(void) {
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(test_erase_blocks_behave_like_a_disk),
        cmocka_unit_test(test_writes_in_order_erase_each_block_once_and_read_nothing),
        cmocka_unit_test(test_an_unreadable_block_can_be_overwritten),
        cmocka_unit_test(test_the_sequencer_gives_the_image_within_the_room_that_was_measured),
        cmocka_unit_test(test_the_sequencer_takes_bytes_that_come_twice),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}
