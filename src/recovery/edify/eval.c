/* Evaluates a script's tree, and gives functions their arguments. */
#include <errno.h>
#include <inttypes.h>
#include <strings.h>

#include "base/text.h"
#include "recovery/bounds.h"
#include "recovery/edify/tree.h"

const Function *function_find(const Function *table, const char *name) {
    for (; table->name; table++)
        if (streq(table->name, name))
            return table;
    return NULL;
}

void value_done(Value *v) {
    buffer_done(&v->bytes);
    v->blob = false;
}

static void value_set(Value *v, const char *text) {
    value_done(v);
    buffer_append(&v->bytes, text, strlen(text));
}

static void value_set_bool(Value *v, bool truth) {
    value_set(v, truth ? "t" : "");
}

static bool value_equal(const Value *a, const Value *b) {
    return a->bytes.size == b->bytes.size &&
           memcmp(buffer_string(&a->bytes), buffer_string(&b->bytes), a->bytes.size) == 0;
}

int value_append(Value *v, const Value *tail, Error *error) {
    if (tail->bytes.size > IN_MEMORY_MAX - v->bytes.size)
        return error_set(error, ERROR_GENERIC, "a value grows above the limit of %s", format_size(IN_MEMORY_MAX).s);
    buffer_append(&v->bytes, tail->bytes.data, tail->bytes.size);
    return 0;
}

const char *call_text(const Call *call, size_t index) {
    return index < call->n_arguments ? buffer_string(&call->arguments[index].bytes) : "";
}

int call_integer(Call *call, size_t index, int64_t min, int64_t max, int64_t *ret, Error *error) {
    const char *text = call_text(call, index);
    char *end;

    text += strspn(text, " \t\r\n");
    errno = 0;
    *ret = strtoll(text, &end, strncasecmp(text, "0x", 2) == 0 ? 16 : 10);
    if (errno != 0 || end == text || *end != 0)
        return call_refuse(call, error, "'%.60s' is not a 64-bit integer", text);
    if (*ret < min || *ret > max)
        return call_refuse(call, error, "%s is not between %" PRId64 " and %" PRId64, text, min, max);
    return 0;
}

int check_not_empty(Call *call, size_t index, Error *error) {
    return isempty(call_text(call, index)) ? call_refuse(call, error, "argument %zu is empty", index + 1) : 0;
}

int check_first_not_empty(Call *call, size_t index, Error *error) {
    return index == 0 ? check_not_empty(call, index, error) : 0;
}

int check_not_negative(Call *call, size_t index, Error *error) {
    return call_integer(call, index, 0, INT64_MAX, &(int64_t){0}, error);
}

int call_return(Call *call, const char *text) {
    value_set(&call->result, text);
    return 0;
}

int call_return_bool(Call *call, bool value) {
    value_set_bool(&call->result, value);
    return 0;
}

int call_return_number(Call *call, int64_t value) {
    buffer_printf(&call->result.bytes, "%" PRId64, value);
    return 0;
}

int call_abort(Call *call, Cause cause, const Error *error) {
    call->evaluation->cause = error->errnum == EIO ? CAUSE_EIO : cause;
    return -1;
}

void call_done(Call *call) {
    for (size_t i = 0; i < call->n_arguments; i++)
        value_done(&call->arguments[i]);
    free(call->arguments);
    value_done(&call->result);
}

int call_check_form(Call *call, Error *error) {
    const Function *f = call->node->function;
    size_t count = call->node->n_children;

    if (!f)
        return error_set(error, ERROR_GENERIC, "unknown function '%.100s'", call->name);
    if (f->flags & FUNCTION_UNSUPPORTED)
        return f->run(call, error);
    if (f->flags & FUNCTION_PAIRS && count > f->min_arguments && (count - f->min_arguments) % 2 != 0)
        return call_refuse(call, error, "argument %zu starts a pair, whose second half is missing", count);
    if (count >= f->min_arguments && count <= f->max_arguments)
        return 0;
    if (f->min_arguments == f->max_arguments)
        return call_refuse(call, error, "the number of arguments must be %u, not %zu", f->min_arguments, count);
    if (count < f->min_arguments)
        return call_refuse(call, error, "the number of arguments must be at least %u, not %zu", f->min_arguments,
                           count);
    return call_refuse(call, error, "the number of arguments must be at most %u, not %zu", f->max_arguments, count);
}

static int prepare_arguments(Call *call, Error *error) {
    const Node *node = call->node;

    if (call_check_form(call, error) < 0)
        return -1;
    for (size_t i = 0; i < node->n_children && !(node->function->flags & FUNCTION_LAZY); i++) {
        Value *argument = APPEND(call->arguments, call->n_arguments);

        if (node_evaluate(&node->children[i], call->evaluation, true, argument, error) < 0)
            return -1;
        if (!(node->function->flags & FUNCTION_BINARY) && strlen(call_text(call, i)) != argument->bytes.size)
            return call_refuse(call, error, "argument %zu is binary data, not text", i + 1);
    }
    for (size_t i = 0; node->function->check && i < call->n_arguments; i++)
        if (node->function->check(call, i, error) < 0)
            return -1;
    return 0;
}

int stop_at(const Node *node, Evaluation *evaluation, bool own_message, Error *error) {
    if (evaluation->stopped_at.line > 0)
        return -1;
    evaluation->stopped_at = node->position;
    if (own_message)
        return -1;
    if (node->function)
        error_prefix(error, "%s()", node->text);
    return error_prefix(error, "line %u, column %u", node->position.line, node->position.column);
}

static int evaluate_call(const Node *node, Evaluation *evaluation, bool is_used, Value *ret, Error *error) {
    _cleanup_(call_done) Call call = {evaluation, node, node->text, .result_is_used = is_used};

    if (prepare_arguments(&call, error) < 0)
        return stop_at(node, evaluation, false, error);
    if (node->function->run(&call, error) < 0)
        return stop_at(node, evaluation, node->function->flags & FUNCTION_OWN_MESSAGE, error);
    *ret = call.result;
    call.result = (Value){0};
    return 0;
}

/* Combines *left, the value so far, with the next operand of a chain. */
static int combine(const Node *operand, Evaluation *evaluation, bool is_used, Value *left, Error *error) {
    _cleanup_(value_done) Value right = {0};
    TokenKind joiner = operand->joined_by;

    if (joiner == (left->bytes.size > 0 ? TOKEN_OR : TOKEN_AND))
        return 0;
    if (joiner == TOKEN_SEMICOLON || joiner == TOKEN_OR || joiner == TOKEN_AND) {
        value_done(left);
        return node_evaluate(operand, evaluation, is_used, left, error);
    }
    if (node_evaluate(operand, evaluation, true, &right, error) < 0)
        return -1;
    if (joiner == TOKEN_PLUS)
        return value_append(left, &right, error) < 0 ? stop_at(operand, evaluation, false, error) : 0;
    value_set_bool(left, value_equal(left, &right) == (joiner == TOKEN_EQUAL));
    return 0;
}

static int evaluate_chain(const Node *node, Evaluation *evaluation, bool is_used, Value *ret, Error *error) {
    for (size_t i = 0; i < node->n_children; i++) {
        bool used = i + 1 < node->n_children ? node->children[i + 1].joined_by != TOKEN_SEMICOLON : is_used;

        if ((i == 0 ? node_evaluate : combine)(&node->children[i], evaluation, used, ret, error) < 0)
            return -1;
    }
    return 0;
}

int node_evaluate(const Node *node, Evaluation *evaluation, bool is_used, Value *ret, Error *error) {
    switch (node->kind) {
    case NODE_CALL:
        return evaluate_call(node, evaluation, is_used, ret, error);
    case NODE_CHAIN:
        return evaluate_chain(node, evaluation, is_used, ret, error);
    case NODE_NOT:
        if (node_evaluate(&node->children[0], evaluation, true, ret, error) < 0)
            return -1;
        value_set_bool(ret, ret->bytes.size == 0);
        return 0;
    default:
        value_set(ret, node->text);
        return 0;
    }
}

int script_run(const Script *s, Evaluation *evaluation, Value *ret, Error *error) {
    return node_evaluate(&s->root, evaluation, false, ret, error);
}
