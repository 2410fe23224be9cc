#include <sys/socket.h>
#include <systemd/sd-bus.h>

#include "base/io-buffer.h"
#include "base/loop.h"
#include "base/pool.h"
#include "base/sha256.h"
#include "base/textfile.h"
#include "base/version.h"
#include "support/test.h"

static void test_a_hash_goes_on_after_export_at_any_length(_unused_ void **state) {
    uint8_t data[300];
    uint64_t seed = 1;

    random_fill(&seed, data, sizeof(data));
    Digest whole = sha256_of(data, sizeof(data));
    for (size_t cut = 0; cut <= sizeof(data); cut++) {
        Sha256 first, second;

        sha256_init(&first);
        sha256_update(&first, cut, data);
        _cleanup_free_ char *text = sha256_export(&first);
        assert_true(sha256_import(&second, text));
        sha256_update(&second, sizeof(data) - cut, data + cut);
        Digest resumed = sha256_result(&second);
        assert_memory_equal(&resumed, &whole, sizeof(Digest));
    }
}

/* Checkpoints of every release hold this form. */
static void test_the_exported_form_is_fixed(_unused_ void **state) {
    Sha256 hash;

    assert_true(
        sha256_import(&hash, "6a09e667bb67ae853c6ef372a54ff53a510e527f9b05688c1f83d9ab5be0cd190000000000000000616263"));
    assert_string_equal(DIGEST_HEX(sha256_result(&hash)),
                        "ba7816bf8f01cfea414140de5dae2223b00361a396177a9cb410ff61f20015ad");
    assert_false(sha256_import(&hash, "6a09e667"));
    assert_false(sha256_import(&hash, NULL));
}

static void test_any_bytes_become_a_string_that_the_bus_takes(_unused_ void **state) {
    static const uint8_t alphabet[] = {'a',  '\n', 0x1b, 0x7f, 0x80, 0x90, 0x9b, 0xa0, 0xb7, 0xbe,
                                       0xbf, 0xc0, 0xc2, 0xe0, 0xed, 0xef, 0xf0, 0xf4, 0xff};
    _cleanup_(sd_bus_close_unrefp) sd_bus *bus = NULL;
    uint64_t seed = 2;
    int fds[2];

    assert_int_equal(socketpair(AF_UNIX, SOCK_STREAM, 0, fds), 0);
    assert_true(sd_bus_new(&bus) >= 0 && sd_bus_set_fd(bus, fds[0], fds[0]) >= 0 && sd_bus_start(bus) >= 0);
    for (int round = 0; round < 20000; round++) {
        _cleanup_(sd_bus_message_unrefp) sd_bus_message *m = NULL;
        char text[9] = {0};

        for (size_t i = 0; i < sizeof(text) - 1; i++)
            text[i] = (char) alphabet[random_below(&seed, sizeof(alphabet))];
        assert_true(text_is_printable(text_make_printable(text)));
        assert_true(sd_bus_message_new_signal(bus, &m, "/", "a.b", "c") >= 0 &&
                    sd_bus_message_append(m, "s", text) >= 0);
    }
    assert_true(text_is_printable("Gr\xc3\xbc\xc3\x9f \xf0\x9f\x98\x80"));
}

static void test_numbers(_unused_ void **state) {
    static const char *const bad[] = {
        "", "-1", "+1", " 1", "1 ", "1.5", "0x10", "18446744073709551616", "17179869184G", "1KK"};
    uint64_t value;

    for (size_t i = 0; i < ELEMENTSOF(bad); i++)
        assert_false(parse_size(bad[i], &value));
    assert_true(parse_size("3 MiB", &value) && value == 3 * MIB);
    assert_true(parse_u64("018446744073709551615", &value) && value == UINT64_MAX);
    assert_true(parse_duration("2min", &value) && value == 120 * USEC_PER_SEC);
}

static void test_utf16_with_a_surrogate_pair(_unused_ void **state) {
    _cleanup_free_ char *text = NULL;
    Error error;

    assert_int_equal(text_decode("\xff\xfe\x3d\xd8\x00\xde\r\0\n\0x\0", 12, &text, &error), 0);
    assert_string_equal(text, "\xf0\x9f\x98\x80\nx");
}

typedef struct Order {
    Pool *pool;
    size_t ran, completed;
} Order;

static int count_run(void *userdata, Error *error) {
    return error_set(error, ERROR_GENERIC, "%zu", ((Order *) userdata)->ran++);
}

static void count_done(void *userdata, const Error *error) {
    Order *o = userdata;
    uint64_t number;

    assert_true(parse_u64(error->message, &number) && number == o->completed++);
    if (pool_is_idle(o->pool))
        pool_free(TAKE_PTR(o->pool));
}

static void test_a_lane_keeps_its_order_and_can_be_freed_by_its_last_job(_unused_ void **state) {
    _cleanup_(sd_event_unrefp) sd_event *event = NULL;

    loop_check(sd_event_new(&event));
    Order order = {.pool = pool_new(event, 1)};
    for (int i = 0; i < 1000; i++)
        pool_submit(order.pool, count_run, count_done, &order);
    assert_int_equal(order.completed, 0);
    while (order.pool)
        loop_check(sd_event_run(event, UINT64_MAX));
    assert_int_equal(order.completed, 1000);
}

static void test_version_order(_unused_ void **state) {
    static const char *const rising[] = {"~",
                                         "",
                                         "A",
                                         "a",
                                         "ab",
                                         "v3",
                                         "0",
                                         "1",
                                         "2~~",
                                         "2~rc1",
                                         "2~rc2",
                                         "2~rc10",
                                         "2",
                                         "2-1",
                                         "2-1.1",
                                         "2^post",
                                         "2.a",
                                         "2.0",
                                         "2.0.0",
                                         "2.0.0-rc1",
                                         "2.9",
                                         "2.10",
                                         "2a",
                                         "2_1",
                                         "10",
                                         "18446744073709551616",
                                         "18446744073709551617"};

    for (size_t i = 0; i < ELEMENTSOF(rising); i++)
        for (size_t j = 0; j < ELEMENTSOF(rising); j++) {
            int order = version_compare(rising[i], rising[j]);
            assert_true((order < 0) == (i < j) && (order > 0) == (i > j));
        }
    assert_true(version_compare("2024.01", "2024.1") == 0 && version_compare("1+", "_1") == 0);
}

static void test_io_buffers_never_share_bytes(_unused_ void **state) {
    uint8_t *buffers[24] = {0};
    size_t sizes[ELEMENTSOF(buffers)] = {0};
    uint64_t seed = 1;

    /* Together they are often more than the arena holds. */
    for (int round = 0; round < 2000; round++) {
        size_t i = random_below(&seed, ELEMENTSOF(buffers));

        assert_true(!buffers[i] || (buffers[i][0] == i && buffers[i][sizes[i] - 1] == i));
        io_buffer_free(TAKE_PTR(buffers[i]));
        io_buffers_trim();
        sizes[i] = 1 + random_below(&seed, round % 2 ? 6 * MIB : 200 * KIB);
        buffers[i] = io_buffer_new(sizes[i]);
        buffers[i][0] = buffers[i][sizes[i] - 1] = (uint8_t) i;
        assert_int_equal((uintptr_t) buffers[i] % 4096, 0);
        for (size_t j = 0; j < ELEMENTSOF(buffers); j++)
            assert_true(j == i || (uintptr_t) buffers[i] + sizes[i] <= (uintptr_t) buffers[j] ||
                        (uintptr_t) buffers[j] + sizes[j] <= (uintptr_t) buffers[i]);
    }
    for (size_t i = 0; i < ELEMENTSOF(buffers); i++)
        io_buffer_free(buffers[i]);
}

int main(void) {
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(test_version_order),
        cmocka_unit_test(test_a_hash_goes_on_after_export_at_any_length),
        cmocka_unit_test(test_the_exported_form_is_fixed),
        cmocka_unit_test(test_any_bytes_become_a_string_that_the_bus_takes),
        cmocka_unit_test(test_numbers),
        cmocka_unit_test(test_io_buffers_never_share_bytes),
        cmocka_unit_test(test_utf16_with_a_surrogate_pair),
        cmocka_unit_test(test_a_lane_keeps_its_order_and_can_be_freed_by_its_last_job),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
