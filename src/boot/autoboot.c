#include "boot/autoboot.h"

#include <bsd/string.h>
#include <inttypes.h>

#include "base/text.h"

#define NOTE "# update-engine: "
#define PARTITION "boot_partition"

/* As in config.txt, filters add up until the next [all], and the last line that passes them counts. */
typedef enum Filter {
    FILTER_ALL,
    FILTER_TRYBOOT,
    FILTER_UNKNOWN,
    FILTER_NONE,
} Filter;

/* Follows the filters, and returns the value if the line sets the key. */
static const char *value_of(const char *line, const char *key, Filter *filter) {
    const char *value;

    line += strspn(line, " \t");
    if (startswith(line, "[all]"))
        *filter = FILTER_ALL;
    else if (*line == '[') {
        Filter added = startswith(line, "[tryboot]") ? FILTER_TRYBOOT
                       : startswith(line, "[none]")  ? FILTER_NONE
                                                     : FILTER_UNKNOWN;
        *filter = MAX(*filter, added);
    }
    return *filter != FILTER_NONE && (value = startswith(line, key)) && *value == '=' ? value + 1 : NULL;
}

int autoboot_parse(const char *text, Autoboot *ret, Error *error) {
    _cleanup_free_ char *copy = xstrdup(text);
    Filter filter = FILTER_ALL;
    Autoboot a = {0};

    for (char *rest = copy, *raw; (raw = strsep(&rest, "\n"));) {
        const char *value;

        if ((value = startswith(raw, NOTE)))
            strlcpy(a.note, text_strip((char *) value), sizeof(a.note));
        else if ((value = value_of(raw, "tryboot_a_b", &filter)))
            a.a_b = filter != FILTER_UNKNOWN && streq(text_strip((char *) value), "1");
        else if ((value = value_of(raw, PARTITION, &filter))) {
            if (filter == FILTER_UNKNOWN)
                return error_advise(error, ERROR_GENERIC, "set it only under [all] and [tryboot]",
                                    PARTITION "= depends on another filter");
            if (!parse_u64(text_strip((char *) value), &a.tryboot))
                return error_advise(error, ERROR_GENERIC, "give it a number", PARTITION "= has the value '%s'", value);
            if (filter == FILTER_ALL)
                a.normal = a.tryboot;
        }
    }
    *ret = a;
    return 0;
}

char *autoboot_edit(const char *text, const Autoboot *a) {
    _cleanup_free_ char *copy = xstrdup(text);
    const char *end = strstr(text, "\r\n") ? "\r\n" : "\n";
    Filter filter = FILTER_ALL;
    bool has_tryboot = false;
    size_t size = 0; /* without the blank lines at the end */
    Buffer b = {0};

    for (char *rest = copy, *line; (line = strsep(&rest, "\n"));) {
        if (startswith(line, NOTE))
            continue;
        if (value_of(line, PARTITION, &filter)) {
            has_tryboot = filter == FILTER_TRYBOOT;
            buffer_printf(&b, PARTITION "=%" PRIu64 "%s", has_tryboot ? a->tryboot : a->normal, end);
        } else
            buffer_printf(&b, "%s\n", line);
        if (*line)
            size = b.size;
    }
    buffer_truncate(&b, size);
    if (!has_tryboot)
        buffer_printf(&b, "%s[tryboot]%s" PARTITION "=%" PRIu64 "%s", filter == FILTER_ALL ? "" : "[all]\n", end,
                      a->tryboot, end);
    buffer_printf(&b, NOTE "%s%s", a->note, end);
    return buffer_take(&b);
}
