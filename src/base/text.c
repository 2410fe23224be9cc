#include "base/text.h"

#include <assert.h>
#include <ctype.h>
#include <errno.h>
#include <inttypes.h>
#include <nettle/base16.h>
#include <nettle/base64.h>
#include <stdio.h>
#include <strings.h>

char *text_strip(char *s) {
    /* Text pasted from a web page brings no-break spaces. */
    static const char no_break[] = "\xc2\xa0";

    while (isspace((unsigned char) *s) || startswith(s, no_break))
        s += *s == no_break[0] ? 2 : 1;
    for (size_t n = strlen(s); n > 0; s[n] = 0)
        if (isspace((unsigned char) s[n - 1]))
            n--;
        else if (n >= 2 && streq(s + n - 2, no_break))
            n -= 2;
        else
            break;
    return s;
}

bool text_split_pair(char *line, char **ret_key, char **ret_value) {
    char *equals = strchr(line, '=');

    if (!equals)
        return false;
    *equals = 0;
    *ret_key = text_strip(line);
    *ret_value = text_strip(equals + 1);
    return true;
}

/* The length of the printable character at s, or 0. Noncharacters count as unprintable: D-Bus refuses them. */
static size_t printable_length(const char *s) {
    static const uint32_t smallest[] = {0, 0, 0xa0, 0x800, 0x10000};
    const uint8_t *p = (const uint8_t *) s;

    if (p[0] < 0xc2 || p[0] > 0xf4)
        return p[0] >= 0x20 && p[0] < 0x7f;

    size_t length = 2u + (p[0] >= 0xe0) + (p[0] >= 0xf0);
    uint32_t c = p[0] & (0x7fu >> length);
    for (size_t i = 1; i < length; i++) {
        if ((p[i] & 0xc0) != 0x80)
            return 0;
        c = c << 6 | (p[i] & 0x3f);
    }
    bool reserved = (c >= 0xd800 && c <= 0xdfff) || (c >= 0xfdd0 && c <= 0xfdef) || (c & 0xfffe) == 0xfffe;
    return c >= smallest[length] && c <= 0x10ffff && !reserved ? length : 0;
}

char *text_make_printable(char *s) {
    for (char *p = s; *p; p += printable_length(p))
        if (printable_length(p) == 0)
            *p = *p == '\t' ? ' ' : '?';
    return s;
}

bool text_is_printable(const char *s) {
    while (printable_length(s) > 0)
        s += printable_length(s);
    return *s == 0;
}

void json_append_string(Buffer *b, const char *s) {
    if (!s) {
        buffer_printf(b, "null");
        return;
    }
    buffer_printf(b, "\"");
    while (*s) {
        size_t n = printable_length(s);
        if (n == 0 || *s == '"' || *s == '\\')
            buffer_printf(b, "\\u%04x", (uint8_t) *s < 0x80 ? (unsigned) *s : 0xfffd);
        else
            buffer_append(b, s, n);
        s += MAX(n, 1);
    }
    buffer_printf(b, "\"");
}

typedef struct Unit {
    const char *suffix;
    uint64_t factor;
} Unit;

static bool parse_scaled(const char *s, const Unit *units, size_t n_units, uint64_t *ret) {
    char *end;

    if (!s || !isdigit((unsigned char) *s))
        return false;
    errno = 0;
    uint64_t value = strtoull(s, &end, 10);
    if (errno != 0)
        return false;
    for (size_t i = 0; i < n_units; i++)
        if (strcasecmp(end + (*end == ' ' && end[1]), units[i].suffix) == 0 && value <= UINT64_MAX / units[i].factor) {
            *ret = value * units[i].factor;
            return true;
        }
    return false;
}

bool parse_u64(const char *s, uint64_t *ret) {
    return parse_scaled(s, &(Unit){"", 1}, 1, ret);
}

bool parse_size(const char *s, uint64_t *ret) {
    static const Unit units[] = {{"", 1},      {"K", KIB}, {"KiB", KIB}, {"M", MIB},
                                 {"MiB", MIB}, {"G", GIB}, {"GiB", GIB}, {"T", KIB * GIB}};
    return parse_scaled(s, units, ELEMENTSOF(units), ret);
}

bool parse_duration(const char *s, uint64_t *ret_usec) {
    static const Unit units[] = {{"", USEC_PER_SEC},         {"ms", USEC_PER_MSEC},      {"s", USEC_PER_SEC},
                                 {"min", 60 * USEC_PER_SEC}, {"h", 3600 * USEC_PER_SEC}, {"d", 86400 * USEC_PER_SEC}};
    return parse_scaled(s, units, ELEMENTSOF(units), ret_usec);
}

bool parse_bool(const char *s, bool *ret) {
    static const char *const words[] = {"0", "1", "no", "yes", "false", "true", "off", "on"};

    for (size_t i = 0; s && i < ELEMENTSOF(words); i++)
        if (strcasecmp(s, words[i]) == 0) {
            *ret = i % 2;
            return true;
        }
    return false;
}

bool parse_hex(const char *s, uint8_t *ret, size_t size) {
    struct base16_decode_ctx context;
    size_t n = size;

    if (!s || strlen(s) != 2 * size || strspn(s, "0123456789abcdefABCDEF") != 2 * size)
        return false;
    base16_decode_init(&context);
    return base16_decode_update(&context, &n, ret, 2 * size, s);
}

bool parse_base64(const char *s, uint8_t *ret, size_t size) {
    size_t n = BASE64_DECODE_LENGTH(strlen(s)); /* nettle 4 reads it as the room that there is */
    _cleanup_free_ uint8_t *decoded = xmalloc(n);
    struct base64_decode_ctx context;

    base64_decode_init(&context);
    if (!base64_decode_update(&context, &n, decoded, strlen(s), s) || !base64_decode_final(&context) || n != size)
        return false;
    memcpy(ret, decoded, size);
    return true;
}

Label format_size(uint64_t bytes) {
    static const char *const units[] = {"B", "KiB", "MiB", "GiB", "TiB"};
    double value = (double) bytes;
    size_t unit = 0;
    Label label;

    for (; value >= 1024 && unit + 1 < ELEMENTSOF(units); unit++)
        value /= 1024;
    snprintf(label.s, sizeof(label.s), "%.*f %s", unit > 0, value, units[unit]);
    return label;
}

Label format_duration(uint64_t seconds) {
    Label label;

    if (seconds >= 3600)
        snprintf(label.s, sizeof(label.s), "%" PRIu64 " h %" PRIu64 " min", seconds / 3600, seconds / 60 % 60);
    else if (seconds >= 60)
        snprintf(label.s, sizeof(label.s), "%" PRIu64 " min %" PRIu64 " s", seconds / 60, seconds % 60);
    else
        snprintf(label.s, sizeof(label.s), "%" PRIu64 " s", seconds);
    return label;
}

Label format_date(time_t time) {
    Label label = {{0}};
    struct tm tm;

    if (gmtime_r(&time, &tm))
        strftime(label.s, sizeof(label.s), "%Y-%m-%d", &tm);
    return label;
}

Label format_hex(const uint8_t *data, size_t size) {
    Label label = {{0}};

    assert(size <= 64);
    base16_encode_update(label.s, size, data);
    return label;
}

Label format_base64(const uint8_t *data, size_t size) {
    Label label = {{0}};

    assert(size <= 64);
    base64_encode_raw(label.s, size, data);
    return label;
}
