#include "payload/zip.h"

#include "base/text.h"
#include "codec/decoder.h"
#include "payload/bounds.h"

#define END_SIZE 22
#define LOCATOR64_SIZE 20
#define END64_SIZE 56
#define ENTRY_SIZE 46
#define METHOD_DEFLATED 8
#define EXTRA_ZIP64 1

static int fail_damaged(const char *part, Error *error) {
    return error_advise(error, ERROR_MAGIC, "publish or copy it again",
                        "the zip file is damaged or cut short: its %s is invalid", part);
}

bool zip_has_magic(const uint8_t *data, size_t size) {
    return size >= 4 && memcmp(data, "PK\3\4", 4) == 0;
}

static const uint8_t *find_end_record(const uint8_t *tail, size_t size) {
    const uint8_t *found = NULL;

    /* A comment may hold the magic too, so a record whose comment ends with the file is preferred. */
    for (size_t after = END_SIZE; after <= size; after++) {
        const uint8_t *p = tail + size - after;
        if (memcmp(p, "PK\5\6", 4) != 0)
            continue;
        if (read_le(p + 20, 2) == after - END_SIZE)
            return p;
        if (!found && read_le(p + 20, 2) < after - END_SIZE)
            found = p;
    }
    return found;
}

int zip_find_directory(const uint8_t *tail, size_t tail_size, uint64_t zip_size, ZipDirectory *ret, Error *error) {
    const uint8_t *end = find_end_record(tail, tail_size);

    if (!end)
        return fail_damaged("end record", error);

    uint64_t size = read_le(end + 12, 4), offset = read_le(end + 16, 4);
    if (end - tail >= LOCATOR64_SIZE && memcmp(end - LOCATOR64_SIZE, "PK\6\7", 4) == 0) {
        uint64_t at = read_le(end - LOCATOR64_SIZE + 8, 8) - (zip_size - tail_size);
        if (at > tail_size || tail_size - at < END64_SIZE || memcmp(tail + at, "PK\6\6", 4) != 0)
            return fail_damaged("zip64 end record", error);
        size = read_le(tail + at + 40, 8);
        offset = read_le(tail + at + 48, 8);
    }
    if (offset > zip_size || size > zip_size - offset)
        return fail_damaged("end record", error);
    if (size > ZIP_DIRECTORY_MAX)
        return error_advise(error, ERROR_MAGIC, "pass payload.bin itself",
                            "the zip's directory is above the limit of %s", format_size(ZIP_DIRECTORY_MAX).s);
    *ret = (ZipDirectory){offset, (size_t) size};
    return 0;
}

/* The zip64 field holds, in this order, only the values whose own field is all ones. */
static void read_zip64_extra(const uint8_t *extra, size_t size, ZipEntry *entry) {
    uint64_t *values[] = {&entry->size, &entry->stored_size, &entry->header_offset};

    for (size_t at = 0, length; at + 4 <= size; at += 4 + length) {
        length = (size_t) MIN(read_le(extra + at + 2, 2), size - at - 4);
        if (read_le(extra + at, 2) != EXTRA_ZIP64)
            continue;
        for (size_t i = 0, used = 0; i < ELEMENTSOF(values) && used + 8 <= length; i++)
            if (*values[i] == UINT32_MAX) {
                *values[i] = read_le(extra + at + 4 + used, 8);
                used += 8;
            }
    }
}

int zip_next_entry(const uint8_t *data, const ZipDirectory *directory, size_t *position, ZipEntry *ret, Error *error) {
    size_t left = directory->size - *position;

    if (left == 0)
        return 0;

    const uint8_t *p = data + *position;
    if (left < ENTRY_SIZE || memcmp(p, "PK\1\2", 4) != 0)
        return fail_damaged("directory", error);

    size_t name = (size_t) read_le(p + 28, 2), extra = (size_t) read_le(p + 30, 2),
           comment = (size_t) read_le(p + 32, 2);
    if (name + extra + comment > left - ENTRY_SIZE)
        return fail_damaged("directory", error);
    *ret = (ZipEntry){
        .name = (const char *) p + ENTRY_SIZE,
        .name_size = name,
        .encrypted = p[8] & 1,
        .method = (unsigned) read_le(p + 10, 2),
        .stored_size = read_le(p + 20, 4),
        .size = read_le(p + 24, 4),
        .header_offset = read_le(p + 42, 4),
    };
    read_zip64_extra(p + ENTRY_SIZE + name, extra, ret);
    if (ret->header_offset > directory->offset || directory->offset - ret->header_offset < ZIP_LOCAL_HEADER_SIZE)
        return fail_damaged("directory", error);
    *position += ENTRY_SIZE + name + extra + comment;
    return 1;
}

int zip_locate_data(const ZipEntry *entry, const ZipDirectory *directory, const uint8_t *header, uint64_t *ret_offset,
                    Error *error) {
    uint64_t offset = entry->header_offset + ZIP_LOCAL_HEADER_SIZE + read_le(header + 26, 2) + read_le(header + 28, 2);

    if (!zip_has_magic(header, ZIP_LOCAL_HEADER_SIZE) || offset > directory->offset ||
        entry->stored_size > directory->offset - offset)
        return fail_damaged("entry header", error);
    if (entry->encrypted)
        return error_advise(error, ERROR_MAGIC, "make it without a password", "the zip file is encrypted");
    *ret_offset = offset;
    return 0;
}

int zip_unpack(const ZipEntry *entry, const uint8_t *stored, size_t limit, Buffer *out, Error *error) {
    BufferSink sink = buffer_sink(out, limit);

    if (entry->method != ZIP_METHOD_STORED && entry->method != METHOD_DEFLATED)
        return error_advise(error, ERROR_MAGIC, "store or deflate it", "a zip entry uses compression method %u",
                            entry->method);
    return decode_all(entry->method == METHOD_DEFLATED ? COMPRESSION_DEFLATE : COMPRESSION_NONE, stored,
                      (size_t) entry->stored_size, &sink.sink, error);
}
