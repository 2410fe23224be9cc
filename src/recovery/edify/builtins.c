/* The functions that are part of the language. */
#include <stdio.h>
#include <unistd.h>

#include "recovery/edify/tree.h"

static int test_argument(Call *call, size_t index, bool *ret, Error *error) {
    _cleanup_(value_done) Value value = {0};

    if (node_evaluate(&call->node->children[index], call->evaluation, true, &value, error) < 0)
        return -1;
    *ret = value.bytes.size > 0;
    return 0;
}

static int run_abort(Call *call, Error *error) {
    return error_set(error, ERROR_GENERIC, "%s", isempty(call_text(call, 0)) ? "called abort()" : call_text(call, 0));
}

static int run_assert(Call *call, Error *error) {
    for (size_t i = 0; i < call->node->n_children; i++) {
        const Node *condition = &call->node->children[i];
        bool holds;

        if (test_argument(call, i, &holds, error) < 0)
            return -1;
        if (!holds)
            return error_set(error, ERROR_GENERIC, "assert failed: %.*s",
                             (int) (condition->source_end - condition->source_start), condition->source_start);
    }
    return 0;
}

static int run_ifelse(Call *call, Error *error) {
    bool holds;

    if (test_argument(call, 0, &holds, error) < 0)
        return -1;

    size_t branch = holds ? 1 : 2;
    if (branch == call->node->n_children)
        return 0;
    return node_evaluate(&call->node->children[branch], call->evaluation, call->result_is_used, &call->result, error);
}

static int run_concat(Call *call, Error *error) {
    for (size_t i = 0; i < call->n_arguments; i++)
        if (value_append(&call->result, &call->arguments[i], error) < 0)
            return -1;
    return 0;
}

static int run_is_substring(Call *call, _unused_ Error *error) {
    return call_return_bool(call, memmem(call_text(call, 1), call->arguments[1].bytes.size, call_text(call, 0),
                                         call->arguments[0].bytes.size));
}

static int check_integer(Call *call, size_t index, Error *error) {
    return call_integer(call, index, INT64_MIN, INT64_MAX, &(int64_t){0}, error);
}

static int run_compare(Call *call, Error *error) {
    int64_t a, b;

    if (call_integer(call, 0, INT64_MIN, INT64_MAX, &a, error) < 0 ||
        call_integer(call, 1, INT64_MIN, INT64_MAX, &b, error) < 0)
        return -1;
    return call_return_bool(call, streq(call->name, "less_than_int") ? a < b : a > b);
}

static int check_sleep(Call *call, size_t index, Error *error) {
    return call_integer(call, index, 0, INT32_MAX, &(int64_t){0}, error);
}

static int run_sleep(Call *call, Error *error) {
    int64_t seconds;

    if (call_integer(call, 0, 0, INT32_MAX, &seconds, error) < 0)
        return -1;
    sleep((unsigned) seconds);
    return call_return(call, call_text(call, 0));
}

static int run_stdout(Call *call, _unused_ Error *error) {
    for (size_t i = 0; i < call->n_arguments; i++)
        fwrite(call_text(call, i), 1, call->arguments[i].bytes.size, stdout);
    fflush(stdout);
    return 0;
}

const Function builtin_functions[] = {
    {"abort", run_abort, 0, ANY_NUMBER, FUNCTION_OWN_MESSAGE, NULL},
    {"assert", run_assert, 0, ANY_NUMBER, FUNCTION_OWN_MESSAGE | FUNCTION_LAZY, NULL},
    {"concat", run_concat, 0, ANY_NUMBER, FUNCTION_BINARY | FUNCTION_PURE, NULL},
    {"greater_than_int", run_compare, 2, 2, FUNCTION_PURE, check_integer},
    {"ifelse", run_ifelse, 2, 3, FUNCTION_LAZY | FUNCTION_PURE, NULL},
    {"is_substring", run_is_substring, 2, 2, FUNCTION_BINARY | FUNCTION_PURE, NULL},
    {"less_than_int", run_compare, 2, 2, FUNCTION_PURE, check_integer},
    {"sleep", run_sleep, 1, 1, 0, check_sleep},
    {"stdout", run_stdout, 0, ANY_NUMBER, FUNCTION_BINARY, NULL},
    {0},
};
