#include "fleet/hawkbit-reply.h"
#include "support/test.h"

static void test_the_polling_interval_in_both_forms(_unused_ void **unused) {
    static const struct {
        const char *text;
        uint64_t seconds;
    } cases[] = {
        {"00:05:00", 300},
        {"23:59:59", 86399},
        {"PT36H", 129600},
        {"P2D", 172800},
        {"P1DT2H3M4.5S", 93784},
        {"", 0},
        {"05:00", 0},
        {"00:05:00x", 0},
        {"PT-1H", 0},
        {"P1M", 0},
        {"PT999999999999999999999H", 0},
    };

    for (size_t i = 0; i < ELEMENTSOF(cases); i++) {
        _cleanup_(hawkbit_base_done) HawkbitBase base = {0};
        _cleanup_(buffer_done) Buffer reply = {0};
        Error error;

        buffer_printf(&reply, "{\"config\":{\"polling\":{\"sleep\":\"%s\"}}}", cases[i].text);
        assert_int_equal(hawkbit_read_base(&reply, &base, &error), 0);
        assert_int_equal(base.sleep_usec, cases[i].seconds * USEC_PER_SEC);
    }
}

static void test_a_cancel_names_the_action_to_stop(_unused_ void **unused) {
    _cleanup_(buffer_done) Buffer reply = {0};
    _cleanup_(order_done) Order order = {0};
    _cleanup_free_ char *id = NULL;
    Error error;

    buffer_printf(&reply, "{\"id\":\"12\",\"cancelAction\":{\"stopId\":\"11\"}}");
    assert_int_equal(hawkbit_read_cancel(&reply, &order, &id, &error), 0);
    assert_string_equal(order.id, "11");
    assert_string_equal(id, "12");
}

static void test_an_id_is_a_number_in_json_and_in_a_path(_unused_ void **unused) {
    static const char *const bad[] = {NULL, "", "07", "+7", "-7", " 7", "7 ", "7,\"a\":1", "9223372036854775808"};

    assert_true(hawkbit_is_id("0") && hawkbit_is_id("9223372036854775807"));
    for (size_t i = 0; i < ELEMENTSOF(bad); i++)
        assert_false(hawkbit_is_id(bad[i]));
}

int main(void) {
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(test_the_polling_interval_in_both_forms),
        cmocka_unit_test(test_a_cancel_names_the_action_to_stop),
        cmocka_unit_test(test_an_id_is_a_number_in_json_and_in_a_path),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
