/* Builds a script's tree from its tokens. */
#include "recovery/bounds.h"
#include "recovery/edify/tree.h"

typedef struct Parser {
    Lexer lexer;
    FunctionLookup lookup;
    void *userdata;
    unsigned depth;
} Parser;

/* 0 for a token that is no binary operator. */
static const unsigned precedence[N_TOKEN_KINDS] = {
    [TOKEN_SEMICOLON] = 1, [TOKEN_OR] = 2, [TOKEN_AND] = 3, [TOKEN_EQUAL] = 4, [TOKEN_UNEQUAL] = 4, [TOKEN_PLUS] = 5,
};

static int parse_chain(Parser *p, unsigned above, Node *node, Error *error);
static int parse_operand(Parser *p, Node *node, Error *error);

static int fail_expected(const Lexer *l, const char *what, Error *error) {
    if (l->kind == TOKEN_END)
        return error_at(error, l->start_position, "expected %s, but the script ends", what);
    return error_at(error, l->start_position, "expected %s before '%.*s'", what, (int) MIN(l->at - l->start, 40),
                    l->start);
}

static int expect(Parser *p, TokenKind kind, const char *what, Error *error) {
    return p->lexer.kind == kind ? lexer_next(&p->lexer, error) : fail_expected(&p->lexer, what, error);
}

static int parse_child(Parser *p, Node *parent, Error *error) {
    return parse_chain(p, 0, APPEND(parent->children, parent->n_children), error);
}

static int parse_arguments(Parser *p, Node *call, Error *error) {
    /* Android takes f(,a) for f(a). */
    if (p->lexer.kind != TOKEN_CLOSE && p->lexer.kind != TOKEN_COMMA && parse_child(p, call, error) < 0)
        return -1;
    while (p->lexer.kind == TOKEN_COMMA)
        if (lexer_next(&p->lexer, error) < 0 || parse_child(p, call, error) < 0)
            return -1;
    return expect(p, TOKEN_CLOSE, "',' or ')'", error);
}

static int parse_string_or_call(Parser *p, Node *node, Error *error) {
    /* As on Android, \x00 ends the string. */
    node->text = xstrdup(buffer_string(&p->lexer.string));
    if (lexer_next(&p->lexer, error) < 0)
        return -1;
    if (p->lexer.kind != TOKEN_OPEN)
        return 0;

    node->kind = NODE_CALL;
    node->function = function_find(builtin_functions, node->text);
    if (!node->function && p->lookup)
        node->function = p->lookup(node->text, p->userdata);
    return lexer_next(&p->lexer, error) < 0 ? -1 : parse_arguments(p, node, error);
}

static int parse_if(Parser *p, Node *node, Error *error) {
    node->kind = NODE_CALL;
    node->text = xstrdup("ifelse");
    node->function = function_find(builtin_functions, node->text);
    if (lexer_next(&p->lexer, error) < 0 || parse_child(p, node, error) < 0 ||
        expect(p, TOKEN_THEN, "'then'", error) < 0 || parse_child(p, node, error) < 0)
        return -1;
    if (p->lexer.kind == TOKEN_ELSE && (lexer_next(&p->lexer, error) < 0 || parse_child(p, node, error) < 0))
        return -1;
    return expect(p, TOKEN_ENDIF, "';' or 'endif'", error);
}

static int parse_not(Parser *p, Node *node, Error *error) {
    node->kind = NODE_NOT;
    return lexer_next(&p->lexer, error) < 0 ? -1 : parse_operand(p, APPEND(node->children, node->n_children), error);
}

static int parse_group(Parser *p, Node *node, Error *error) {
    if (lexer_next(&p->lexer, error) < 0 || parse_chain(p, 0, node, error) < 0)
        return -1;
    return expect(p, TOKEN_CLOSE, "')'", error);
}

static int (*const operand_parsers[N_TOKEN_KINDS])(Parser *p, Node *node, Error *error) = {
    [TOKEN_STRING] = parse_string_or_call,
    [TOKEN_IF] = parse_if,
    [TOKEN_NOT] = parse_not,
    [TOKEN_OPEN] = parse_group,
};

static int parse_operand(Parser *p, Node *node, Error *error) {
    node->position = p->lexer.start_position;
    if (!operand_parsers[p->lexer.kind])
        return fail_expected(&p->lexer, "an expression", error);
    if (p->depth == SCRIPT_NESTING_MAX)
        return error_at(error, node->position, "expressions are nested more than %d deep", SCRIPT_NESTING_MAX);

    p->depth++;
    int r = operand_parsers[p->lexer.kind](p, node, error);
    p->depth--;
    return r;
}

static Node *chain_add(Node *node) {
    if (node->kind != NODE_CHAIN) {
        Node first = *node;
        *node = (Node){.kind = NODE_CHAIN, .joined_by = first.joined_by, .position = first.position};
        *APPEND(node->children, node->n_children) = first;
    }
    return APPEND(node->children, node->n_children);
}

/* An operand, and what follows it with operators that bind tighter than the given precedence. */
static int parse_chain(Parser *p, unsigned above, Node *node, Error *error) {
    const char *start = p->lexer.start;

    if (parse_operand(p, node, error) < 0)
        return -1;
    while (precedence[p->lexer.kind] > above) {
        TokenKind joiner = p->lexer.kind;

        if (lexer_next(&p->lexer, error) < 0)
            return -1;
        if (joiner == TOKEN_SEMICOLON && !operand_parsers[p->lexer.kind])
            continue;

        Node *operand = chain_add(node);
        operand->joined_by = joiner;
        if (parse_chain(p, precedence[joiner], operand, error) < 0)
            return -1;
    }
    node->source_start = start;
    node->source_end = p->lexer.previous_end;
    return 0;
}

int script_parse(const char *text, size_t size, FunctionLookup lookup, void *userdata, Script **ret, Error *error) {
    _cleanup_(script_freep) Script *s = NEW(Script, 1);
    Parser p = {.lookup = lookup, .userdata = userdata};

    lexer_init(&p.lexer, text, size);
    bool parsed = lexer_next(&p.lexer, error) == 0 && parse_chain(&p, 0, &s->root, error) == 0 &&
                  expect(&p, TOKEN_END, "';'", error) == 0;
    lexer_done(&p.lexer);
    if (!parsed)
        return -1;
    *ret = TAKE_PTR(s);
    return 0;
}

static void node_done(Node *node) {
    for (size_t i = 0; i < node->n_children; i++)
        node_done(&node->children[i]);
    free(node->children);
    free(node->text);
}

void script_free(Script *s) {
    if (s)
        node_done(&s->root);
    free(s);
}
