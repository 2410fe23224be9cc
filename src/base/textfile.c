#include "base/textfile.h"

#include "base/fileio.h"

static void append_utf8(Buffer *b, uint32_t c) {
    static const uint8_t lead[] = {0x00, 0xc0, 0xe0, 0xf0};
    size_t more = (size_t) (c >= 0x80) + (c >= 0x800) + (c >= 0x10000);
    uint8_t *p = buffer_extend(b, more + 1);

    for (size_t i = more; i > 0; i--, c >>= 6)
        p[i] = (uint8_t) (0x80 | (c & 0x3f));
    p[0] = (uint8_t) (lead[more] | c);
}

/* Not iconv: small systems ship without its conversion modules. */
static int decode_utf16(const uint8_t *p, size_t size, bool big_endian, Buffer *out, Error *error) {
    uint64_t (*read_unit)(const uint8_t *, size_t) = big_endian ? read_be : read_le;

    if (size % 2 != 0)
        return error_set(error, ERROR_GENERIC, "the UTF-16 text is cut short");
    for (size_t i = 0; i < size; i += 2) {
        uint64_t c = read_unit(p + i, 2);
        if ((c & 0xfc00) == 0xd800 && i + 2 < size && (read_unit(p + i + 2, 2) & 0xfc00) == 0xdc00) {
            i += 2;
            c = 0x10000 + ((c & 0x3ff) << 10) + (read_unit(p + i, 2) & 0x3ff);
        }
        append_utf8(out, (uint32_t) c);
    }
    return 0;
}

int text_decode(const void *data, size_t size, char **ret, Error *error) {
    _cleanup_(buffer_done) Buffer text = {0};
    const uint8_t *p = data;
    bool big_endian = size >= 2 && ((p[0] == 0xfe && p[1] == 0xff) || (p[0] == 0 && p[1] != 0));
    bool little_endian = size >= 2 && ((p[0] == 0xff && p[1] == 0xfe) || (p[0] != 0 && p[1] == 0));

    if (!big_endian && !little_endian)
        buffer_append(&text, p, size);
    else if (decode_utf16(p, size, big_endian, &text, error) < 0)
        return -1;
    if (strlen(buffer_string(&text)) != text.size)
        return error_advise(error, ERROR_GENERIC, "save it as UTF-8", "it holds a NUL byte, so it is not text");

    char *out = *ret = buffer_take(&text);
    for (const char *in = startswith(out, "\xef\xbb\xbf") ? out + 3 : out; *in; in++)
        if (*in != '\r')
            *out++ = *in;
        else if (in[1] != '\n')
            *out++ = '\n';
    *out = 0;
    return 0;
}

int text_read_file(const char *path, size_t limit, char **ret, Error *error) {
    _cleanup_(buffer_done) Buffer raw = {0};

    if (read_file(path, limit, &raw, error) < 0)
        return -1;
    return text_decode(raw.data, raw.size, ret, error) < 0 ? error_prefix(error, "%s", path) : 0;
}

char *os_release_value(const char *text, const char *key) {
    _cleanup_free_ char *copy = xstrdup(text);
    const char *found = NULL;

    for (char *rest = copy, *line, *name, *value; (line = strsep(&rest, "\n"));)
        if (text_split_pair(line, &name, &value) && streq(name, key))
            found = value + strspn(value, "\"'");
    return found ? xstrndup(found, strcspn(found, "\"'")) : NULL;
}
