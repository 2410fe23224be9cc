#include "base/version.h"

#include "base/macro.h"

#define DIGITS "0123456789"
#define LETTERS "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ"

/* What can come next in a version, oldest first. Any other character only parts two runs. */
typedef enum Kind {
    KIND_TILDE,
    KIND_END,
    KIND_DASH,
    KIND_CARET,
    KIND_DOT,
    KIND_LETTERS,
    KIND_NUMBER,
} Kind;

typedef struct Token {
    Kind kind;
    const char *text;
    size_t length; /* of a run of letters, or of a number without its leading zeros */
} Token;

static Token take_token(const char **rest) {
    static const char marks[] = {
        [KIND_TILDE] = '~', [KIND_END] = 0, [KIND_DASH] = '-', [KIND_CARET] = '^', [KIND_DOT] = '.'};
    const char *s = *rest + strcspn(*rest, DIGITS LETTERS "~-^."), *mark = memchr(marks, *s, sizeof(marks));
    Token t = {.text = s};

    if (mark)
        t.kind = (Kind) (mark - marks);
    else if ((t.length = strspn(s, LETTERS)) > 0)
        t.kind = KIND_LETTERS;
    else {
        t.kind = KIND_NUMBER;
        t.text += strspn(s, "0");
        t.length = strspn(t.text, DIGITS);
    }
    *rest = mark ? s + 1 : t.text + t.length;
    return t;
}

static int compare_tokens(Token a, Token b) {
    int by_length = (a.length > b.length) - (a.length < b.length);

    if (a.kind != b.kind)
        return a.kind < b.kind ? -1 : 1;
    if (a.kind == KIND_NUMBER && by_length != 0)
        return by_length;

    int by_text = memcmp(a.text, b.text, MIN(a.length, b.length));
    return by_text != 0 ? by_text : by_length;
}

bool version_is_valid(const char *version) {
    return strspn(version, DIGITS LETTERS) > 0 && !version[strspn(version, DIGITS LETTERS "~-^._+")];
}

int version_compare(const char *a, const char *b) {
    for (;;) {
        Token next = take_token(&a);
        int order = compare_tokens(next, take_token(&b));

        if (order != 0 || next.kind == KIND_END)
            return order;
    }
}
