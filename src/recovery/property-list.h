#pragma once

/* Reads files of properties. */

#include "base/error.h"

/* name=value lines, as in build.prop and a package's metadata. Other lines and # comments are ignored. */
typedef struct PropertyList {
    char *text;
    struct {
        const char *name, *value;
    } * items;
    size_t n_items;
} PropertyList;

int property_list_parse(PropertyList *list, const void *data, size_t size, Error *error);
/* error->errnum tells a missing file. */
int property_list_read(PropertyList *list, const char *path, Error *error);
/* The same, but a missing file is an empty list. */
int property_list_read_optional(PropertyList *list, const char *path, Error *error);
void property_list_done(PropertyList *list);
/* The first value of that name, or "". */
const char *property_get(const PropertyList *list, const char *name);
