#include "engine/processor.h"
#include "fetch/url.h"
#include "support/test.h"

static void test_state_survives_a_round_trip_and_notices_any_damage(_unused_ void **unused) {
    _cleanup_(state_done) State written = {0};
    _cleanup_(state_done) State read = {0};
    _cleanup_(buffer_done) Buffer file = {0};
    Error error;

    state_set(&written, "update", "version", "1=2\nupdate.phase=successful");
    state_set(&written, "updates", "other", "kept");
    state_set_number(&written, "update", "size", UINT64_MAX);
    state_format(&written, 256, &file);
    for (size_t i = 0; i < file.size; i++) {
        assert_int_equal(state_parse(file.data, i, &read, &error), -1);
        file.data[i] ^= 1;
        assert_int_equal(state_parse(file.data, file.size, &read, &error), -1);
        file.data[i] ^= 1;
    }

    assert_int_equal(state_parse(file.data, file.size, &read, &error), 0);
    assert_string_equal(state_get(&read, "update", "version"), "1=2?update.phase=successful");
    assert_true(state_get_number(&read, "update", "size") == UINT64_MAX);
    state_remove_group(&read, "update");
    assert_true(read.n_entries == 1 && state_is(&read, "updates", "other", "kept"));
}

static void test_the_meter_never_goes_back_and_tells_the_time_left(_unused_ void **unused) {
    uint64_t seed = 1;
    Meter m;

    meter_start(&m, STATUS_DOWNLOADING);
    for (uint64_t second = 1; second <= 40; second++)
        meter_update(&m, &(Progress){.fraction = (double) second / 100}, second * USEC_PER_SEC);
    assert_int_equal(m.shown.seconds_left, 60);
    meter_pause(&m);
    meter_update(&m, &(Progress){.fraction = 0.4}, 9999 * USEC_PER_SEC);
    assert_int_equal(m.shown.seconds_left, 60);

    for (uint64_t i = 0; i < 1000; i++) {
        Progress before = m.shown;
        meter_update(
            &m,
            &(Progress){.fraction = (double) random_below(&seed, i + 1) / 900, .bytes_done = random_below(&seed, 99)},
            (10000 + i) * USEC_PER_SEC);
        assert_true(m.shown.fraction >= before.fraction && m.shown.fraction <= 1 &&
                    m.shown.bytes_done >= before.bytes_done);
    }
}

static void test_urls(_unused_ void **unused) {
    _cleanup_free_ char *redacted = url_redact("https://me:secret@[::1]:8443/a/b.bin?secret#secret");
    _cleanup_free_ char *escaped = url_escape("a/b ?#%\xc3\xa9");
    _cleanup_free_ char *dots = url_escape("..");

    assert_string_equal(redacted, "https://[::1]:8443/a/b.bin");
    assert_string_equal(escaped, "a%2Fb%20%3F%23%25%C3%A9");
    assert_string_equal(dots, "_..");
    assert_true(url_same_origin("http://a.test/x", "HTTP://A.test/y?z"));
    assert_true(url_same_origin("https://a.test/", "https://a.test:443/"));
    assert_false(url_same_origin("https://a.test/", "https://a.test:80/"));
    assert_false(url_same_origin("https://a.test/", "http://a.test/"));
    assert_false(url_same_origin("http://a.test/", "http://a.test@b.test/"));
    assert_false(url_same_origin("/x", "/x"));
}

static struct {
    unsigned started, finished;
    ErrorCode code;
} seen;

static void instant_start(Action *action) {
    seen.started++;
    action_complete(action, NULL);
}

static void on_step(_unused_ void *userdata) {
}

static void on_finished(_unused_ void *userdata, const Error *error) {
    seen.finished++;
    seen.code = error ? error->code : ERROR_NONE;
}

static void test_the_processor_finishes_once_whatever_is_done_to_it(_unused_ void **unused) {
    static const ActionType instant = {.size = sizeof(Action), .start = instant_start};
    static const ActionType *const actions[] = {&instant, &instant, &instant, NULL};
    _cleanup_(sd_event_unrefp) sd_event *event = NULL;
    uint64_t seed = 3;

    loop_check(sd_event_new(&event));
    for (int round = 0; round < 500; round++) {
        Attempt attempt = {.event = event, .gate = GATE_INIT};
        Processor p;

        memset(&seen, 0, sizeof(seen));
        processor_start(&p, &attempt, actions, on_step, on_finished, NULL);
        for (int i = 0; i < 12; i++) {
            size_t choice = random_below(&seed, 12);
            unsigned before = seen.started + seen.finished;

            if (choice == 0)
                processor_terminate(&p);
            else if (choice < 6)
                processor_suspend(&p, choice < 3);
            assert_int_equal(seen.started + seen.finished, before);

            unsigned started = seen.started;
            loop_check(sd_event_run(event, 0));
            assert_true(seen.started == started || !(p.suspended || p.terminated));
        }
        processor_suspend(&p, false);
        while (sd_event_run(event, 0) > 0)
            continue;
        assert_int_equal(seen.finished, 1);
        assert_int_equal(seen.code, seen.started == 3 ? ERROR_NONE : ERROR_CANCELLED);
    }
}

int main(void) {
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(test_state_survives_a_round_trip_and_notices_any_damage),
        cmocka_unit_test(test_the_meter_never_goes_back_and_tells_the_time_left),
        cmocka_unit_test(test_urls),
        cmocka_unit_test(test_the_processor_finishes_once_whatever_is_done_to_it),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
