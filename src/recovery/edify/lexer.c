#include "recovery/edify/lexer.h"

#include "base/text.h"

#define BYTE_ORDER_MARK "\xef\xbb\xbf"

static const char *const spellings[N_TOKEN_KINDS] = {
    [TOKEN_IF] = "if", [TOKEN_THEN] = "then", [TOKEN_ELSE] = "else", [TOKEN_ENDIF] = "endif", [TOKEN_SEMICOLON] = ";",
    [TOKEN_OR] = "||", [TOKEN_AND] = "&&",    [TOKEN_EQUAL] = "==",  [TOKEN_UNEQUAL] = "!=",  [TOKEN_PLUS] = "+",
    [TOKEN_NOT] = "!", [TOKEN_OPEN] = "(",    [TOKEN_CLOSE] = ")",   [TOKEN_COMMA] = ",",
};

static bool looking_at(const Lexer *l, const char *text) {
    return (size_t) (l->end - l->at) >= strlen(text) && memcmp(l->at, text, strlen(text)) == 0;
}

static bool looking_at_any(const Lexer *l, const char *characters) {
    return l->at < l->end && *l->at != 0 && strchr(characters, *l->at);
}

static bool looking_at_word(const Lexer *l) {
    return looking_at_any(l, "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789_:/.");
}

static void advance(Lexer *l, size_t count) {
    for (; count > 0; count--, l->at++)
        if (*l->at == '\n')
            l->position = (Position){l->position.line + 1, 1};
        else if ((*l->at & 0xc0) != 0x80) /* columns count characters, not bytes */
            l->position.column++;
}

void lexer_init(Lexer *l, const char *text, size_t size) {
    *l = (Lexer){.at = text, .end = text + size, .position = {1, 1}};
    if (looking_at(l, BYTE_ORDER_MARK))
        l->at += strlen(BYTE_ORDER_MARK);
}

void lexer_done(Lexer *l) {
    buffer_done(&l->string);
}

static void skip_blanks(Lexer *l) {
    for (bool comment = false; l->at < l->end; advance(l, 1)) {
        comment = *l->at == '#' || (comment && *l->at != '\n');
        if (!comment && !looking_at_any(l, " \t\r\n"))
            return;
    }
}

/* A backslash that starts no escape stands for itself. */
static uint8_t read_character(Lexer *l) {
    static const char escapes[][2] = {{'n', '\n'}, {'t', '\t'}, {'"', '"'}, {'\\', '\\'}};
    uint8_t c = (uint8_t) *l->at;

    advance(l, 1);
    if (c != '\\' || l->at == l->end)
        return c;
    for (size_t i = 0; i < ELEMENTSOF(escapes); i++)
        if (*l->at == escapes[i][0]) {
            advance(l, 1);
            return (uint8_t) escapes[i][1];
        }
    if (l->end - l->at >= 3 && *l->at == 'x' && parse_hex((char[]){l->at[1], l->at[2], 0}, &c, 1))
        advance(l, 3);
    return c;
}

static int read_quoted(Lexer *l, Error *error) {
    for (advance(l, 1); !looking_at(l, "\"");) {
        if (l->at == l->end)
            return error_at(error, l->start_position, "%s", "this string has no closing quote");
        *buffer_extend(&l->string, 1) = read_character(l);
    }
    advance(l, 1);
    l->kind = TOKEN_STRING;
    return 0;
}

static void read_word(Lexer *l) {
    while (looking_at_word(l))
        advance(l, 1);
    buffer_append(&l->string, l->start, (size_t) (l->at - l->start));
    l->kind = TOKEN_STRING;
    for (TokenKind kind = TOKEN_IF; kind <= TOKEN_ENDIF; kind++)
        if (streq(buffer_string(&l->string), spellings[kind]))
            l->kind = kind;
}

static int read_operator(Lexer *l, Error *error) {
    for (l->kind = TOKEN_SEMICOLON; l->kind < N_TOKEN_KINDS; l->kind++)
        if (looking_at(l, spellings[l->kind])) {
            advance(l, strlen(spellings[l->kind]));
            return 0;
        }
    if (*l->at > ' ' && *l->at <= '~')
        return error_at(error, l->position, "'%c' may stand only inside double quotes", *l->at);
    return error_at(error, l->position, "the byte 0x%02x may stand only inside double quotes", (uint8_t) *l->at);
}

int lexer_next(Lexer *l, Error *error) {
    l->previous_end = l->at;
    skip_blanks(l);
    l->start = l->at;
    l->start_position = l->position;
    buffer_truncate(&l->string, 0);

    if (l->at == l->end)
        l->kind = TOKEN_END;
    else if (looking_at_word(l))
        read_word(l);
    else
        return *l->at == '"' ? read_quoted(l, error) : read_operator(l, error);
    return 0;
}
