#include "fleet/semver.h"

#include "base/text.h"

#define DIGITS "0123456789"
#define WORD DIGITS "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ-"

/* Steps over identifiers with dots between them. Returns how many, or 0 if one is malformed. */
static unsigned skip_identifiers(const char **s, const char *alphabet, bool numbers_count) {
    for (unsigned count = 1;; count++, (*s)++) {
        _cleanup_free_ char *word = xstrndup(*s, strspn(*s, alphabet));
        bool is_number = numbers_count && !word[strspn(word, DIGITS)];
        uint64_t value;

        if (!*word || (is_number && ((word[0] == '0' && word[1]) || !parse_u64(word, &value))))
            return 0;
        *s += strlen(word);
        if (**s != '.')
            return count;
    }
}

static bool skip_suffix(const char **s, char mark, bool numbers_count) {
    if (**s != mark)
        return true;
    (*s)++;
    return skip_identifiers(s, WORD, numbers_count) > 0;
}

bool semver_is_valid(const char *version) {
    return skip_identifiers(&version, DIGITS, true) == 3 && skip_suffix(&version, '-', true) &&
           skip_suffix(&version, '+', false) && !*version;
}
