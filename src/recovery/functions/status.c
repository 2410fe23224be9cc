/* Functions that talk to the recovery program, or tell about the device. */
#include <math.h>

#include "recovery/functions/functions.h"

static int run_ui_print(Call *call, _unused_ Error *error) {
    for (size_t i = 0; i < call->n_arguments; i++)
        buffer_printf(&call->result.bytes, "%s", call_text(call, i));
    updater_print(call_updater(call), "%s", buffer_string(&call->result.bytes));
    return 0;
}

static int parse_fraction(Call *call, double *ret, Error *error) {
    const char *text = call_text(call, 0);
    char *end;

    *ret = strtod(text, &end);
    if (end == text || *end != 0 || !isfinite(*ret))
        return call_refuse(call, error, "'%.60s' is not a number", text);
    return call_return(call, text);
}

static int check_progress(Call *call, size_t index, Error *error) {
    return index == 0 ? parse_fraction(call, &(double){0}, error)
                      : call_integer(call, index, INT_MIN, INT_MAX, &(int64_t){0}, error);
}

static int run_show_progress(Call *call, Error *error) {
    double fraction;
    int64_t seconds;

    if (parse_fraction(call, &fraction, error) < 0 || call_integer(call, 1, INT_MIN, INT_MAX, &seconds, error) < 0)
        return -1;
    updater_send(call_updater(call), "progress %f %d", fraction, (int) seconds);
    return 0;
}

static int run_set_progress(Call *call, Error *error) {
    double fraction;

    if (parse_fraction(call, &fraction, error) < 0)
        return -1;
    updater_send(call_updater(call), "set_progress %f", fraction);
    return 0;
}

static int send_own_name(Call *call, _unused_ Error *error) {
    updater_send(call_updater(call), "%s", call->name);
    return call_return_bool(call, true);
}

static int run_wipe_cache(Call *call, Error *error) {
    call_updater(call)->wipes_cache = true;
    return send_own_name(call, error);
}

static int run_getprop(Call *call, _unused_ Error *error) {
    return call_return(call, property_get(&call_updater(call)->properties, call_text(call, 0)));
}

static int run_file_getprop(Call *call, Error *error) {
    _cleanup_(property_list_done) PropertyList list = {0};
    _cleanup_free_ char *path = NULL;

    if (call_resolve(call, call_text(call, 0), FOLLOW_ALL, &path, error) < 0 ||
        property_list_read(&list, path, error) < 0)
        return call_abort(call, CAUSE_FILE_GETPROP, error);
    return call_return(call, property_get(&list, call_text(call, 1)));
}

static int run_add_slot_suffix(Call *call, _unused_ Error *error) {
    buffer_printf(&call->result.bytes, "%s%s", call_text(call, 0),
                  property_get(&call_updater(call)->properties, "ro.boot.slot_suffix"));
    return 0;
}

const Function status_functions[] = {
    {"add_slot_suffix", run_add_slot_suffix, 1, 1, 0, NULL},
    {"enable_reboot", send_own_name, 0, 0, 0, NULL},
    {"file_getprop", run_file_getprop, 2, 2, 0, check_first_not_empty},
    {"getprop", run_getprop, 1, 1, 0, NULL},
    {"set_progress", run_set_progress, 1, 1, 0, check_progress},
    {"show_progress", run_show_progress, 2, 2, 0, check_progress},
    {"ui_print", run_ui_print, 0, ANY_NUMBER, FUNCTION_BINARY, NULL},
    {"wipe_cache", run_wipe_cache, 0, 0, 0, NULL},
    {0},
};
