#pragma once

/* Cuts a script into tokens. */

#include "recovery/edify/edify.h"

typedef enum TokenKind {
    TOKEN_END,
    TOKEN_STRING,
    TOKEN_IF,
    TOKEN_THEN,
    TOKEN_ELSE,
    TOKEN_ENDIF,
    TOKEN_SEMICOLON,
    TOKEN_OR,
    TOKEN_AND,
    TOKEN_EQUAL,
    TOKEN_UNEQUAL,
    TOKEN_PLUS,
    TOKEN_NOT,
    TOKEN_OPEN,
    TOKEN_CLOSE,
    TOKEN_COMMA,
    N_TOKEN_KINDS,
} TokenKind;

typedef struct Lexer {
    const char *at, *end;
    Position position;

    /* The current token. */
    TokenKind kind;
    const char *start, *previous_end;
    Position start_position;
    Buffer string;
} Lexer;

void lexer_init(Lexer *l, const char *text, size_t size);
void lexer_done(Lexer *l);
int lexer_next(Lexer *l, Error *error);

#define error_at(error, position, format, ...)                                                                         \
    error_set(error, ERROR_GENERIC, "line %u, column %u: " format, (position).line, (position).column, __VA_ARGS__)
