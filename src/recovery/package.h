#pragma once

/* The entries of a package's zip. */

#include <sys/types.h>

#include "codec/stream.h"

#define ENTRY_SCRIPT "META-INF/com/google/android/updater-script"
#define ENTRY_BINARY "META-INF/com/google/android/update-binary"
#define ENTRY_METADATA "META-INF/com/android/metadata"

typedef struct Package Package;

typedef struct Entry {
    Package *package;
    uint64_t index, size;
    const char *name;
    bool stored, is_symlink;
} Entry;

/* The descriptor stays the caller's. */
int package_open(int fd, Package **ret, Error *error);
void package_free(Package *p);
DEFINE_CLEANUP(Package *, package_free);

uint64_t package_count(Package *p);
int package_entry(Package *p, uint64_t index, Entry *ret, Error *error);
int package_find(Package *p, const char *name, Entry *ret, Error *error);
bool package_has(Package *p, const char *name);
/* Appends the whole entry to *out. */
int package_read(Package *p, const char *name, size_t limit, Buffer *out, Error *error);
int entry_copy(const Entry *entry, Sink *sink, Error *error);

typedef struct EntryReader EntryReader;

int entry_open(const Entry *entry, EntryReader **ret, Error *error);
void entry_close(EntryReader *r);
DEFINE_CLEANUP(EntryReader *, entry_close);
/* Returns fewer bytes than asked for only at the end. */
ssize_t entry_read(EntryReader *r, void *data, size_t size, Error *error);
/* Reads exactly that. Going backwards is slow unless the entry is stored. */
int entry_read_at(EntryReader *r, uint64_t offset, void *data, size_t size, Error *error);
