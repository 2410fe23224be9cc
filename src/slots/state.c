#include "slots/state.h"

#include <inttypes.h>

#include "base/sha256.h"
#include "base/text.h"

/* "update-engine-state VERSION", key=value lines, then the SHA-256 of all that. Later versions keep this frame
 * and the meaning of every key, since an older engine reads the file after a rollback. */
#define MAGIC "update-engine-state "
#define VERSION 1
#define PADDING "reserved.room"
#define CHECKSUM_LINE_SIZE (sizeof("sha256=\n") - 1 + (size_t) 2 * SHA256_DIGEST_SIZE)

static const char *name_in_group(const char *key, const char *group) {
    const char *rest = startswith(key, group);

    return rest && *rest == '.' ? rest + 1 : NULL;
}

static StateEntry *find(const State *s, const char *group, const char *name) {
    for (size_t i = 0; i < s->n_entries; i++) {
        const char *rest = name_in_group(s->entries[i].key, group);
        if (rest && streq(rest, name))
            return &s->entries[i];
    }
    return NULL;
}

static void remove_entry(State *s, StateEntry *entry) {
    free(entry->key);
    free(entry->value);
    memmove(entry, entry + 1, (size_t) (s->entries + --s->n_entries - entry) * sizeof(*entry));
    s->changed = true;
}

const char *state_get(const State *s, const char *group, const char *name) {
    const StateEntry *entry = find(s, group, name);

    return entry ? entry->value : NULL;
}

uint64_t state_get_number(const State *s, const char *group, const char *name) {
    uint64_t value;

    return parse_u64(state_get(s, group, name), &value) ? value : 0;
}

bool state_is(const State *s, const char *group, const char *name, const char *value) {
    const char *actual = state_get(s, group, name);

    return actual && value && streq(actual, value);
}

void state_set(State *s, const char *group, const char *name, const char *value) {
    _cleanup_free_ char *printable = value ? text_make_printable(xstrdup(value)) : NULL;
    StateEntry *entry = find(s, group, name);

    if (!value && entry)
        remove_entry(s, entry);
    if (!value || (entry && streq(entry->value, printable)))
        return;
    if (!entry) {
        entry = APPEND(s->entries, s->n_entries);
        entry->key = text_make_printable(xasprintf("%s.%s", group, name));
    }
    free(entry->value);
    entry->value = TAKE_PTR(printable);
    s->changed = true;
}

void state_set_number(State *s, const char *group, const char *name, uint64_t value) {
    _cleanup_free_ char *text = xasprintf("%" PRIu64, value);

    state_set(s, group, name, text);
}

void state_remove_group(State *s, const char *group) {
    for (size_t i = s->n_entries; i-- > 0;)
        if (name_in_group(s->entries[i].key, group))
            remove_entry(s, &s->entries[i]);
}

void state_merge(State *s, const State *from) {
    for (size_t i = 0; i < from->n_entries; i++) {
        _cleanup_free_ char *copy = xstrdup(from->entries[i].key);
        char *name = copy, *group = strsep(&name, ".");
        state_set(s, group, strempty(name), from->entries[i].value);
    }
}

void state_done(State *s) {
    while (s->n_entries > 0)
        remove_entry(s, &s->entries[s->n_entries - 1]);
    free(s->entries);
    *s = (State){0};
}

static char *checksum_line(const void *data, size_t size) {
    Digest digest = sha256_of(data, size);

    return xasprintf("sha256=%s\n", DIGEST_HEX(digest));
}

void state_format(const State *s, size_t room, Buffer *out) {
    buffer_printf(out, MAGIC "%" PRIu64 "\n", MAX(s->version, VERSION));
    for (size_t i = 0; i < s->n_entries; i++)
        buffer_printf(out, "%s=%s\n", s->entries[i].key, s->entries[i].value);

    size_t used = out->size + strlen(PADDING "=\n") + CHECKSUM_LINE_SIZE;
    buffer_printf(out, PADDING "=%*s\n", (int) (ROUND_UP(used, room) - used), "");

    _cleanup_free_ char *checksum = checksum_line(out->data, out->size);
    buffer_printf(out, "%s", checksum);
}

int state_parse(const void *data, size_t size, State *ret, Error *error) {
    if (size < CHECKSUM_LINE_SIZE)
        return error_set(error, ERROR_GENERIC, "it is cut short");

    size_t body = size - CHECKSUM_LINE_SIZE;
    _cleanup_free_ char *checksum = checksum_line(data, body);
    _cleanup_free_ char *text = xstrndup(data, body);
    char *rest = text;
    State s = {0};

    if (memcmp((const char *) data + body, checksum, CHECKSUM_LINE_SIZE) != 0)
        return error_set(error, ERROR_GENERIC, "its checksum is wrong");
    if (!parse_u64(startswith(strsep(&rest, "\n"), MAGIC), &s.version))
        return error_set(error, ERROR_GENERIC, "it is not a state file");
    for (char *value; (value = strsep(&rest, "\n"));) {
        const char *key = strsep(&value, "=");
        if (value && !streq(key, PADDING))
            *APPEND(s.entries, s.n_entries) = (StateEntry){xstrdup(key), xstrdup(value)};
    }
    *ret = s;
    return 0;
}
