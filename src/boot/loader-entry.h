#pragma once

/* Type 1 entries of the Boot Loader Specification. */

#include "base/error.h"

typedef struct LoaderEntry {
    char *path, *text;
    char *id;                              /* the file name without its counter and extension */
    char *sort_key, *machine_id, *version; /* never NULL */
    bool counted;
    unsigned long left, done;
} LoaderEntry;

int loader_entry_load(const char *folder, const char *name, LoaderEntry *e, Error *error);
/* The name without its counter and extension, either of which may be missing. The caller frees it. */
char *loader_entry_id(const char *name);
void loader_entry_done(LoaderEntry *e);
/* Negative if systemd-boot lists a before b, as long as both have tries left. */
int loader_entry_compare(const LoaderEntry *a, const LoaderEntry *b);
/* Replaces the lines that decide the entry's place in the menu. */
int loader_entry_set_order(LoaderEntry *e, const char *sort_key, uint64_t version, Error *error);

/* The values of a key in an entry or in loader.conf. */
char **loader_values(const char *text, const char *key);
/* The one that counts, which is the last, or "". */
char *loader_value(const char *text, const char *key);
