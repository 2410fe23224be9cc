/* Finds the calls that a script's text alone shows to be wrong. */
#include "recovery/edify/tree.h"

typedef struct Checker {
    void (*report)(const Fault *fault, void *userdata);
    void *userdata;
} Checker;

static bool check_node(const Checker *c, const Node *node);

static void report_fault(const Checker *c, const Node *node, Fault *fault) {
    stop_at(node, &fault->evaluation, false, &fault->error);
    fault->is_unknown_function = !node->function;
    c->report(fault, c->userdata);
    fault->evaluation = (Evaluation){0};
}

static bool check_call(const Checker *c, const Node *node) {
    Fault fault = {0};
    _cleanup_(call_done) Call call = {.evaluation = &fault.evaluation, .node = node, .name = node->text};
    _cleanup_free_ bool *known = NEW(bool, node->n_children);
    bool well_formed = call_check_form(&call, &fault.error) == 0;
    bool constant = well_formed && node->function->flags & FUNCTION_PURE;

    if (!well_formed)
        report_fault(c, node, &fault);
    for (size_t i = 0; i < node->n_children; i++) {
        known[i] = check_node(c, &node->children[i]);
        constant &= known[i];
    }
    if (!well_formed || !node->function->check)
        return constant;

    for (size_t i = 0; i < node->n_children; i++) {
        Value *argument = APPEND(call.arguments, call.n_arguments);

        known[i] = known[i] && node_evaluate(&node->children[i], &(Evaluation){0}, true, argument, &fault.error) == 0;
    }
    for (size_t i = 0; i < node->n_children; i++)
        if (known[i] && node->function->check(&call, i, &fault.error) < 0) {
            report_fault(c, node, &fault);
            constant = false;
        }
    return constant;
}

/* Returns whether the node is a constant: evaluating it touches nothing. */
static bool check_node(const Checker *c, const Node *node) {
    bool constant = true;

    if (node->kind == NODE_CALL)
        return check_call(c, node);
    for (size_t i = 0; i < node->n_children; i++)
        constant &= check_node(c, &node->children[i]);
    return constant;
}

void script_check(const Script *s, void (*report)(const Fault *fault, void *userdata), void *userdata) {
    check_node(&(Checker){report, userdata}, &s->root);
}
