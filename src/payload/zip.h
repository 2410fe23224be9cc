#pragma once

/* Just enough of zip and zip64 to find an entry. It does no I/O, so that it also serves a zip on a web server. */

#include "base/error.h"
#include "base/memory.h"

/* The end records, with the longest comment, lie within this many last bytes. */
#define ZIP_TAIL_SIZE (65 * KIB)
#define ZIP_LOCAL_HEADER_SIZE 30
#define ZIP_METHOD_STORED 0

typedef struct ZipDirectory {
    uint64_t offset;
    size_t size;
} ZipDirectory;

typedef struct ZipEntry {
    const char *name; /* points into the directory, and is not terminated */
    size_t name_size;
    unsigned method;
    bool encrypted;
    uint64_t stored_size, size;
    uint64_t header_offset; /* the whole local header lies before the directory */
} ZipEntry;

bool zip_has_magic(const uint8_t *data, size_t size);
/* tail holds the last bytes of a zip of zip_size bytes. */
int zip_find_directory(const uint8_t *tail, size_t tail_size, uint64_t zip_size, ZipDirectory *ret, Error *error);
/* data holds the directory. Returns 1 and advances *position, or 0 at the end. */
int zip_next_entry(const uint8_t *data, const ZipDirectory *directory, size_t *position, ZipEntry *ret, Error *error);
/* From the entry's local header, finds where its stored_size bytes are. */
int zip_locate_data(const ZipEntry *entry, const ZipDirectory *directory, const uint8_t *header, uint64_t *ret_offset,
                    Error *error);
int zip_unpack(const ZipEntry *entry, const uint8_t *stored, size_t limit, Buffer *out, Error *error);
