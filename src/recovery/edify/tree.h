#pragma once

/* What the parser, the checker, the evaluator and the builtins share. */

#include "recovery/edify/lexer.h"

typedef enum NodeKind {
    NODE_STRING,
    NODE_NOT,
    NODE_CALL,
    NODE_CHAIN, /* operands that are combined from left to right, so that a long script makes no deep tree */
} NodeKind;

struct Node {
    NodeKind kind;
    TokenKind joined_by; /* in a chain, the operator before this operand */
    Position position;
    const char *source_start, *source_end;
    char *text;               /* the string, or the function's name */
    const Function *function; /* NULL if it is unknown */
    Node *children;
    size_t n_children;
};

struct Script {
    Node root;
};

extern const Function builtin_functions[];

/* *ret starts empty, and is the caller's to free even after a failure. */
int node_evaluate(const Node *node, Evaluation *evaluation, bool is_used, Value *ret, Error *error);
int value_append(Value *v, const Value *tail, Error *error);

/* Refuses a call of a function that is unknown or not supported, or that takes another number of arguments. */
int call_check_form(Call *call, Error *error);
void call_done(Call *call);
/* Notes where the script stops, unless an inner place is known, and puts that before the message. Returns -1. */
int stop_at(const Node *node, Evaluation *evaluation, bool own_message, Error *error);
