#include "payload/headers.h"

#include <ctype.h>
#include <inttypes.h>
#include <strings.h>

#include "base/fileio.h"
#include "base/log.h"
#include "base/textfile.h"
#include "payload/bounds.h"

#define HEADERS_MAX 256
#define HEADER_SIZE_MAX (16 * KIB)
#define ADVICE "give one KEY=VALUE a line"

typedef enum ValueType {
    VALUE_DIGEST,
    VALUE_NUMBER,
    VALUE_SIZE,
    VALUE_BOOL,
    VALUE_STRING,
} ValueType;

typedef enum Key {
    KEY_FILE_HASH,
    KEY_FILE_SIZE,
    KEY_METADATA_HASH,
    KEY_METADATA_SIZE,
} Key;

static const struct {
    const char *name;
    ValueType type;
    size_t offset;
} keys[] = {
    [KEY_FILE_HASH] = {"FILE_HASH", VALUE_DIGEST, offsetof(Headers, properties.file_hash)},
    [KEY_FILE_SIZE] = {"FILE_SIZE", VALUE_NUMBER, offsetof(Headers, properties.file_size)},
    [KEY_METADATA_HASH] = {"METADATA_HASH", VALUE_DIGEST, offsetof(Headers, properties.metadata_hash)},
    [KEY_METADATA_SIZE] = {"METADATA_SIZE", VALUE_NUMBER, offsetof(Headers, properties.metadata_size)},
    {"AUTHORIZATION", VALUE_STRING, offsetof(Headers, authorization)},
    {"USER_AGENT", VALUE_STRING, offsetof(Headers, user_agent)},
    {"NETWORK_PROXY", VALUE_STRING, offsetof(Headers, proxy)},
    {"FALLBACK_URL", VALUE_STRING, offsetof(Headers, fallback_url)},
    {"MAX_BYTES_PER_SECOND", VALUE_SIZE, offsetof(Headers, max_bytes_per_second)},
    {"POWERWASH", VALUE_BOOL, offsetof(Headers, powerwash)},
    {"SWITCH_SLOT_ON_REBOOT", VALUE_BOOL, offsetof(Headers, switch_slot)},
    {"RUN_POST_INSTALL", VALUE_BOOL, offsetof(Headers, run_postinstall)},
    {"FORCE", VALUE_BOOL, offsetof(Headers, force)},
    {"IF_NEWER", VALUE_BOOL, offsetof(Headers, if_newer)},
    {"IF_PRESENT", VALUE_BOOL, offsetof(Headers, if_present)},
};

/* Returns what the value should have been, or NULL. */
static const char *parse_value(ValueType type, const char *value, void *field) {
    switch (type) {
    case VALUE_DIGEST:
        return parse_base64(value, field, sizeof(Digest)) ? NULL : "a SHA-256 in base64";
    case VALUE_NUMBER:
        return parse_u64(value, field) ? NULL : "a whole number";
    case VALUE_SIZE:
        return parse_size(value, field) ? NULL : "a size such as 500K";
    case VALUE_BOOL:
        return parse_bool(value, field) ? NULL : "0 or 1";
    default:
        set_string(field, *value ? value : NULL);
        return NULL;
    }
}

static const char *find_second_key(const char *value) {
    for (const char *space = strpbrk(value, " \t"); space; space = strpbrk(space + 1, " \t"))
        for (size_t i = 0; i < ELEMENTSOF(keys); i++)
            if (strncasecmp(space + 1, keys[i].name, strlen(keys[i].name)) == 0 &&
                space[1 + strlen(keys[i].name)] == '=')
                return keys[i].name;
    return NULL;
}

/* "User-Agent" is USER_AGENT. */
static bool is_key(const char *name, const char *key) {
    for (; *key; name++, key++)
        if (toupper((unsigned char) *name) != *key && !(*name == '-' && *key == '_'))
            return false;
    return *name == 0;
}

/* One that was meant for the server is refused: without it, the server would only say 401. */
static int pass_over(const char *name, bool http_form, const char *value, Error *error) {
    if (http_form)
        return error_advise(error, ERROR_GENERIC, "only Authorization and User-Agent are sent to the server",
                            "%.64s is not a header that the engine knows", name);
    /* A token in base64 that stands alone looks like a name. */
    if (value[strspn(value, "=")] == 0)
        log_warning("Ignoring an unknown header that has no value.");
    else
        log_warning("Ignoring the unknown header %.64s.", name);
    return 0;
}

static int parse_line(const char *line, Headers *h, bool *seen, Error *error) {
    const char *after_mark = startswith(line, "\xef\xbb\xbf");
    _cleanup_free_ char *copy = xstrdup(after_mark ? after_mark : line);

    if (strlen(line) > HEADER_SIZE_MAX)
        return error_advise(error, ERROR_GENERIC, ADVICE, "it is longer than the limit of %s",
                            format_size(HEADER_SIZE_MAX).s);
    if (*text_strip(copy) == 0 || *text_strip(copy) == '#')
        return 0;

    /* The first of the two counts: "Authorization: Basic secret==" has both. */
    char *separator = strpbrk(copy, ":=");
    if (!separator)
        return error_advise(error, ERROR_GENERIC, ADVICE, "it has no '='");
    bool http_form = *separator == ':';
    *separator = 0;

    const char *name = text_strip(copy), *value = text_strip(separator + 1);
    if (strpbrk(name, " \t"))
        return error_advise(error, ERROR_GENERIC, ADVICE, "it has no '=' after its first word");
    if (find_second_key(value))
        return error_advise(error, ERROR_GENERIC, ADVICE, "%.64s and %s are on one line", name, find_second_key(value));
    if (!text_is_printable(value))
        return error_advise(error, ERROR_GENERIC, ADVICE, "%.64s holds a line break or another control character",
                            name);

    for (size_t i = 0; i < ELEMENTSOF(keys); i++) {
        if (!is_key(name, keys[i].name))
            continue;
        if (seen[i])
            return error_advise(error, ERROR_GENERIC, "keep one", "%s is given twice", keys[i].name);
        seen[i] = true;

        const char *expected = parse_value(keys[i].type, value, (char *) h + keys[i].offset);
        return expected ? error_set(error, ERROR_GENERIC, "%s must be %s", keys[i].name, expected) : 0;
    }
    return pass_over(name, http_form, value, error);
}

int headers_parse(char *const *lines, Headers *ret, Error *error) {
    Headers h = {.switch_slot = true, .run_postinstall = true};
    bool seen[ELEMENTSOF(keys)] = {false};

    if (strv_length(lines) > HEADERS_MAX)
        return error_set(error, ERROR_GENERIC, "there are more than the limit of %d headers", HEADERS_MAX);
    for (size_t i = 0; lines && lines[i]; i++)
        if (parse_line(lines[i], &h, seen, error) < 0) {
            headers_done(&h);
            return error_prefix(error, "header line %zu", i + 1);
        }
    h.properties.has_file_hash = seen[KEY_FILE_HASH];
    h.properties.has_file_size = seen[KEY_FILE_SIZE];
    h.properties.has_metadata_hash = seen[KEY_METADATA_HASH];
    h.properties.has_metadata_size = seen[KEY_METADATA_SIZE];
    *ret = h;
    return 0;
}

int headers_check(char *const *lines, Error *error) {
    _cleanup_(headers_done) Headers h = {0};

    return headers_parse(lines, &h, error);
}

void headers_done(Headers *h) {
    for (size_t i = 0; i < ELEMENTSOF(keys); i++)
        if (keys[i].type == VALUE_STRING)
            set_string((void *) ((char *) h + keys[i].offset), NULL);
}

int headers_split(const void *text, size_t size, char ***lines, Error *error) {
    _cleanup_free_ char *decoded = NULL;

    if (text_decode(text, size, &decoded, error) < 0)
        return -1;
    /* Blank lines stay, so that errors name the right line. One line too many is enough for headers_parse(). */
    for (char *rest = decoded; !isempty(rest) && strv_length(*lines) <= HEADERS_MAX;)
        strv_add(lines, strsep(&rest, "\n"));
    return 0;
}

int headers_read_file(const char *path, char ***lines, Error *error) {
    _cleanup_(buffer_done) Buffer text = {0};

    if (read_file(path, PROPERTIES_SIZE_MAX, &text, error) < 0)
        return -1;
    return headers_split(text.data, text.size, lines, error) < 0 ? error_prefix(error, "%s", path) : 0;
}

int properties_merge_text(Properties *p, const void *text, size_t size, Error *error) {
    _cleanup_(strv_freep) char **lines = NULL;
    _cleanup_(headers_done) Headers h = {0};

    if (headers_split(text, size, &lines, error) < 0 || headers_parse(lines, &h, error) < 0)
        return error_prefix(error, "payload_properties.txt");
    if (h.powerwash)
        log_warning("Ignoring POWERWASH in payload_properties.txt, which is not signed; pass it as a header.");

#define MERGE(field)                                                                                                   \
    if (!p->has_##field) {                                                                                             \
        p->has_##field = h.properties.has_##field;                                                                     \
        p->field = h.properties.field;                                                                                 \
    }
    MERGE(file_hash)
    MERGE(file_size)
    MERGE(metadata_hash)
    MERGE(metadata_size)
#undef MERGE
    return 0;
}

char *properties_format(const Properties *p) {
    return xasprintf("FILE_HASH=%s\nFILE_SIZE=%" PRIu64 "\nMETADATA_HASH=%s\nMETADATA_SIZE=%" PRIu64 "\n",
                     DIGEST_BASE64(p->file_hash), p->file_size, DIGEST_BASE64(p->metadata_hash), p->metadata_size);
}
