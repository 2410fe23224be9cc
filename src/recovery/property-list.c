#include "recovery/property-list.h"

#include <errno.h>

#include "base/fileio.h"
#include "base/textfile.h"
#include "recovery/bounds.h"

int property_list_parse(PropertyList *list, const void *data, size_t size, Error *error) {
    if (text_decode(data, size, &list->text, error) < 0)
        return -1;
    for (char *rest = list->text, *line, *name, *value; (line = strsep(&rest, "\n"));)
        if (text_split_pair(line, &name, &value) && name[0] != '#')
            *APPEND(list->items, list->n_items) = (__typeof__(*list->items)){name, value};
    return 0;
}

int property_list_read(PropertyList *list, const char *path, Error *error) {
    _cleanup_(buffer_done) Buffer file = {0};

    if (read_file(path, PROPERTY_FILE_MAX, &file, error) < 0)
        return -1;
    return property_list_parse(list, file.data, file.size, error) < 0 ? error_prefix(error, "%s", path) : 0;
}

int property_list_read_optional(PropertyList *list, const char *path, Error *error) {
    return property_list_read(list, path, error) < 0 && error->errnum != ENOENT ? -1 : 0;
}

void property_list_done(PropertyList *list) {
    free(list->text);
    free(list->items);
    *list = (PropertyList){0};
}

const char *property_get(const PropertyList *list, const char *name) {
    for (size_t i = 0; i < list->n_items; i++)
        if (streq(list->items[i].name, name))
            return list->items[i].value;
    return "";
}
