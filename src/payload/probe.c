#include "payload/probe.h"

#include <errno.h>
#include <inttypes.h>
#include <unistd.h>

#include "base/fileio.h"
#include "payload/bounds.h"

static int on_header(Probe *p, Error *error);

static int ask(Probe *p, uint64_t offset, size_t size, int (*step)(Probe *, Error *)) {
    buffer_truncate(&p->scratch, 0);
    p->want.offset = offset;
    p->want.data = buffer_extend(&p->scratch, size);
    p->want.size = size;
    p->step = step;
    return 1;
}

static int on_metadata(_unused_ Probe *p, _unused_ Error *error) {
    return 0;
}

static int on_payload_entry(Probe *p, Error *error) {
    uint64_t offset;

    if (zip_locate_data(&p->payload_entry, &p->directory, p->scratch.data, &offset, error) < 0)
        return -1;
    p->offset += offset;
    p->size = p->payload_entry.stored_size;
    return ask(p, p->offset, PAYLOAD_HEADER_SIZE, on_header);
}

static int ask_payload_entry(Probe *p) {
    return ask(p, p->offset + p->payload_entry.header_offset, ZIP_LOCAL_HEADER_SIZE, on_payload_entry);
}

static int on_properties(Probe *p, Error *error) {
    _cleanup_(buffer_done) Buffer text = {0};

    if (zip_unpack(&p->properties_entry, p->scratch.data, PROPERTIES_SIZE_MAX, &text, error) < 0)
        return error_prefix(error, "payload_properties.txt");
    return properties_merge_text(&p->properties, text.data, text.size, error) < 0 ? -1 : ask_payload_entry(p);
}

static int on_properties_entry(Probe *p, Error *error) {
    uint64_t offset;

    if (zip_locate_data(&p->properties_entry, &p->directory, p->scratch.data, &offset, error) < 0)
        return -1;
    if (p->properties_entry.stored_size > PROPERTIES_SIZE_MAX)
        return error_set(error, ERROR_MAGIC, "payload_properties.txt is above the limit of %s",
                         format_size(PROPERTIES_SIZE_MAX).s);
    return ask(p, p->offset + offset, (size_t) p->properties_entry.stored_size, on_properties);
}

static bool is_named(const ZipEntry *entry, const char *name) {
    return entry->name_size == strlen(name) && memcmp(entry->name, name, entry->name_size) == 0;
}

static int on_directory(Probe *p, Error *error) {
    bool has_script = false;
    ZipEntry entry;
    int r;

    for (size_t at = 0; (r = zip_next_entry(p->scratch.data, &p->directory, &at, &entry, error)) > 0;)
        if (is_named(&entry, "payload.bin"))
            p->payload_entry = entry;
        else if (is_named(&entry, "payload_properties.txt"))
            p->properties_entry = entry;
        else if (is_named(&entry, "META-INF/com/google/android/updater-script"))
            has_script = true;
    if (r < 0)
        return -1;

    if (p->payload_entry.name_size == 0)
        return error_advise(error, ERROR_MAGIC,
                            has_script ? "install this recovery package with update-recovery" : NULL,
                            "the zip file holds no payload.bin");
    if (p->payload_entry.method != ZIP_METHOD_STORED)
        return error_advise(error, ERROR_MAGIC, "store it with 'zip -0'",
                            "payload.bin is compressed in the zip file, so it cannot be streamed");
    if (p->properties_entry.name_size == 0)
        return ask_payload_entry(p);
    return ask(p, p->offset + p->properties_entry.header_offset, ZIP_LOCAL_HEADER_SIZE, on_properties_entry);
}

static int on_zip_tail(Probe *p, Error *error) {
    if (zip_find_directory(p->scratch.data, p->scratch.size, p->size, &p->directory, error) < 0)
        return -1;
    return ask(p, p->offset + p->directory.offset, p->directory.size, on_directory);
}

static int enter_zip(Probe *p, Error *error) {
    if (p->size == SIZE_UNKNOWN && (p->source_size == SIZE_UNKNOWN || p->source_size < p->offset))
        return error_advise(error, ERROR_MAGIC, "pass its size, or payload.bin itself",
                            "this is a zip file, whose size the source does not tell");
    if (p->size == SIZE_UNKNOWN)
        p->size = p->source_size - p->offset;
    p->in_zip = true;

    size_t tail = (size_t) MIN(p->size, ZIP_TAIL_SIZE);
    return ask(p, p->offset + p->size - tail, tail, on_zip_tail);
}

static int on_header(Probe *p, Error *error) {
    Metadata *m = &p->metadata;
    size_t signature_size;

    if (!p->in_zip && zip_has_magic(p->scratch.data, p->scratch.size))
        return enter_zip(p, error);
    if (payload_header_parse(p->scratch.data, p->scratch.size, &m->signed_size, &signature_size, error) < 0)
        return error->code == ERROR_FILE_SIZE ? probe_fail_short(p, p->offset + p->scratch.size, error) : -1;

    /* Before the manifest is fetched: this is what METADATA_SIZE is for. */
    Properties size_only = {.has_metadata_size = p->properties.has_metadata_size,
                            .metadata_size = p->properties.metadata_size};
    if (metadata_check_properties(m, &size_only, error) < 0)
        return -1;

    buffer_append(&m->raw, p->scratch.data, PAYLOAD_HEADER_SIZE);
    p->want.offset = p->offset + PAYLOAD_HEADER_SIZE;
    p->want.size = m->signed_size - PAYLOAD_HEADER_SIZE + signature_size;
    p->want.data = buffer_extend(&m->raw, p->want.size);
    p->step = on_metadata;
    buffer_done(&p->scratch);
    return 1;
}

void probe_init(Probe *p, uint64_t offset, uint64_t size, const Properties *properties) {
    *p = (Probe){.offset = offset, .size = size > 0 ? size : SIZE_UNKNOWN, .source_size = SIZE_UNKNOWN};
    if (properties)
        p->properties = *properties;
    ask(p, offset, PAYLOAD_HEADER_SIZE, on_header);
}

int probe_feed(Probe *p, size_t got, uint64_t source_size, Error *error) {
    p->source_size = source_size;
    if (got < p->want.size && p->step != on_header)
        return probe_fail_short(p, MIN(p->want.offset + got, source_size), error);
    buffer_truncate(&p->scratch, got);
    return p->step(p, error);
}

int probe_run(Probe *p, int fd, Error *error) {
    off_t size = lseek(fd, 0, SEEK_END);
    int r;

    do {
        ssize_t n = size < 0 ? -1 : pread_full(fd, p->want.data, p->want.size, p->want.offset);
        if (n < 0)
            return error_errno(error, ERROR_TRANSFER, errno, "cannot read the payload");
        r = probe_feed(p, (size_t) n, (uint64_t) size, error);
    } while (r > 0);
    return r;
}

void probe_done(Probe *p) {
    metadata_done(&p->metadata);
    buffer_done(&p->scratch);
}

/* The larger of the sizes that were declared, or 0. */
static uint64_t declared_size(const Probe *p) {
    return MAX(p->size != SIZE_UNKNOWN ? p->size : 0, p->properties.has_file_size ? p->properties.file_size : 0);
}

int probe_fail_short(const Probe *p, uint64_t end, Error *error) {
    uint64_t present = end > p->offset ? end - p->offset : 0;

    if (present < declared_size(p))
        return error_set(error, ERROR_TRANSFER, "the source ends after %" PRIu64 " of the payload's %" PRIu64 " bytes",
                         present, declared_size(p));
    return error_set(error, ERROR_FILE_SIZE, "the payload is cut short after %" PRIu64 " bytes", present);
}

int probe_check_size(const Probe *p, const Manifest *manifest, Error *error) {
    uint64_t size = payload_size(&p->metadata, manifest);

    if (p->source_size != SIZE_UNKNOWN &&
        (p->source_size < p->offset || p->source_size - p->offset < MAX(size, declared_size(p))))
        return probe_fail_short(p, p->source_size, error);
    if (p->properties.has_file_size && p->properties.file_size != size)
        return error_set(error, ERROR_FILE_SIZE,
                         "FILE_SIZE is %" PRIu64 ", but the manifest describes %" PRIu64 " bytes",
                         p->properties.file_size, size);
    if (p->size != SIZE_UNKNOWN && p->size != size)
        return error_set(error, ERROR_FILE_SIZE,
                         "the payload is given as %" PRIu64 " bytes, but the manifest describes %" PRIu64, p->size,
                         size);
    return 0;
}
