#include "boot/loader-entry.h"

#include <inttypes.h>
#include <strings.h>

#include "base/fileio.h"
#include "base/textfile.h"

#define DIGITS "0123456789"

static const char *value_of(const char *line, const char *key) {
    const char *rest = startswith(line + strspn(line, " \t"), key);

    return rest && (*rest == ' ' || *rest == '\t') ? rest + strspn(rest, " \t") : NULL;
}

char **loader_values(const char *text, const char *key) {
    _cleanup_free_ char *copy = xstrdup(text);
    char **values = NULL;

    for (char *rest = copy, *line; (line = strsep(&rest, "\n"));) {
        const char *value = value_of(line, key);
        if (isempty(value))
            continue;
        /* Not text_strip(): to systemd-boot a no-break space is a letter. */
        size_t length = strlen(value);
        while (strchr(" \t", value[length - 1]))
            length--;
        bool quoted = length >= 2 && value[0] == '"' && value[length - 1] == '"';
        _cleanup_free_ char *bare = quoted ? xstrndup(value + 1, length - 2) : xstrndup(value, length);
        strv_add(&values, bare);
    }
    return values;
}

char *loader_value(const char *text, const char *key) {
    _cleanup_(strv_freep) char **values = loader_values(text, key);

    return xstrdup(values ? values[strv_length(values) - 1] : "");
}

/* ID[+LEFT[-DONE]].EXTENSION */
static void parse_name(LoaderEntry *e, const char *name) {
    const char *extension = strrchr(name, '.');
    bool known = extension && (strcasecmp(extension, ".conf") == 0 || strcasecmp(extension, ".inactive") == 0 ||
                               strcasecmp(extension, ".efi") == 0);

    e->id = known ? xstrndup(name, (size_t) (extension - name)) : xstrdup(name);
    char *plus = strrchr(e->id, '+'), *end;
    if (!plus || strspn(plus + 1, DIGITS) == 0)
        return;

    unsigned long left = strtoul(plus + 1, &end, 10), done = 0;
    if (*end == '-' && strspn(end + 1, DIGITS) > 0)
        done = strtoul(end + 1, &end, 10);
    if (*end)
        return;
    *plus = 0;
    e->counted = true;
    e->left = left;
    e->done = done;
}

char *loader_entry_id(const char *name) {
    LoaderEntry e = {0};

    parse_name(&e, name);
    return e.id;
}

static void parse_text(LoaderEntry *e) {
    free(e->sort_key);
    free(e->machine_id);
    free(e->version);
    e->sort_key = loader_value(e->text, "sort-key");
    e->machine_id = loader_value(e->text, "machine-id");
    e->version = loader_value(e->text, "version");
}

int loader_entry_load(const char *folder, const char *name, LoaderEntry *e, Error *error) {
    e->path = xasprintf("%s/%s", folder, name);
    parse_name(e, name);
    if (text_read_file(e->path, 64 * KIB, &e->text, error) < 0)
        return -1;
    parse_text(e);
    return 0;
}

void loader_entry_done(LoaderEntry *e) {
    free(e->path);
    free(e->text);
    free(e->id);
    free(e->sort_key);
    free(e->machine_id);
    free(e->version);
    *e = (LoaderEntry){0};
}

int loader_entry_compare(const LoaderEntry *a, const LoaderEntry *b) {
    int r = isempty(a->sort_key) - isempty(b->sort_key);

    if (r == 0 && !isempty(a->sort_key)) {
        r = strcmp(a->sort_key, b->sort_key);
        r = r != 0 ? r : strcmp(a->machine_id, b->machine_id);
        r = r != 0 ? r : strverscmp(b->version, a->version);
    }
    return r != 0 ? r : strverscmp(b->id, a->id);
}

int loader_entry_set_order(LoaderEntry *e, const char *sort_key, uint64_t version, Error *error) {
    _cleanup_(buffer_done) Buffer text = {0};
    _cleanup_free_ char *copy = xstrdup(e->text);

    /* Ours go first: another line that moved to the top could pass for a byte order mark. */
    buffer_printf(&text, "sort-key %s\nversion %" PRIu64 "\n", sort_key, version);
    for (char *rest = copy, *line; (line = strsep(&rest, "\n"));)
        if (*line && !value_of(line, "sort-key") && !value_of(line, "machine-id") && !value_of(line, "version"))
            buffer_printf(&text, "%s\n", line);
    if (replace_file(e->path, text.data, text.size, error) < 0)
        return -1;
    set_string(&e->text, buffer_string(&text));
    parse_text(e);
    return 0;
}
