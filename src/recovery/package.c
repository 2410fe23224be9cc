#include "recovery/package.h"

#include <errno.h>
#include <fcntl.h>
#include <sys/stat.h>
#include <zip.h>

#include "base/fileio.h"
#include "base/text.h"

#define CHUNK_SIZE ((size_t) 256 * 1024)

struct Package {
    zip_t *zip;
};

struct EntryReader {
    Entry entry;
    zip_file_t *file;
    uint64_t position;
};

static int fail_zip(zip_error_t *e, const char *what, Error *error) {
    error_set(error, ERROR_GENERIC, "cannot read %.300s: %s", what, zip_error_strerror(e));
    if (zip_error_system_type(e) == ZIP_ET_SYS)
        error->errnum = zip_error_code_system(e);
    return -1;
}

int package_open(int fd, Package **ret, Error *error) {
    int copy = fcntl(fd, F_DUPFD_CLOEXEC, 0);
    FILE *stream = copy < 0 ? NULL : fdopen(copy, "r");
    zip_error_t e;

    if (!stream) {
        closep(&copy);
        return error_errno(error, ERROR_GENERIC, errno, "cannot read the package");
    }

    /* Not zip_fdopen(): its duplicate of the descriptor would leak into the programs that we run. */
    zip_error_init(&e);
    zip_source_t *source = zip_source_filep_create(stream, 0, -1, &e);
    zip_t *zip = source ? zip_open_from_source(source, ZIP_RDONLY, &e) : NULL;
    if (!zip) {
        fail_zip(&e, "the package", error);
        zip_error_fini(&e);
        if (source)
            zip_source_free(source);
        else
            fclose(stream);
        return -1;
    }
    *ret = xmemdup(&(Package){zip}, sizeof(Package));
    return 0;
}

void package_free(Package *p) {
    if (p)
        zip_discard(p->zip);
    free(p);
}

uint64_t package_count(Package *p) {
    return (uint64_t) zip_get_num_entries(p->zip, 0);
}

int package_entry(Package *p, uint64_t index, Entry *ret, Error *error) {
    zip_uint32_t attributes;
    zip_uint8_t system;
    zip_stat_t st;

    if (zip_stat_index(p->zip, index, ZIP_FL_ENC_RAW, &st) < 0 ||
        zip_file_get_external_attributes(p->zip, index, 0, &system, &attributes) < 0)
        return fail_zip(zip_get_error(p->zip), "the package", error);
    *ret = (Entry){p,
                   index,
                   st.size,
                   st.name,
                   .stored = st.comp_method == ZIP_CM_STORE,
                   .is_symlink = system == ZIP_OPSYS_UNIX && S_ISLNK(attributes >> 16)};
    return 0;
}

bool package_has(Package *p, const char *name) {
    return zip_name_locate(p->zip, name, 0) >= 0;
}

int package_find(Package *p, const char *name, Entry *ret, Error *error) {
    zip_int64_t index = zip_name_locate(p->zip, name, 0);

    if (index < 0)
        return error_set(error, ERROR_GENERIC, "the package has no %.300s", name);
    return package_entry(p, (uint64_t) index, ret, error);
}

int package_read(Package *p, const char *name, size_t limit, Buffer *out, Error *error) {
    BufferSink sink = buffer_sink(out, SIZE_MAX);
    Entry entry;

    if (package_find(p, name, &entry, error) < 0)
        return -1;
    if (entry.size > limit)
        return error_set(error, ERROR_GENERIC, "%s is larger than the limit of %s", name, format_size(limit).s);
    return entry_copy(&entry, &sink.sink, error);
}

static int entry_rewind(EntryReader *r, Error *error) {
    zip_t *zip = r->entry.package->zip;

    if (r->file)
        zip_fclose(r->file);
    r->position = 0;
    r->file = zip_fopen_index(zip, r->entry.index, 0);
    return r->file ? 0 : fail_zip(zip_get_error(zip), r->entry.name, error);
}

int entry_open(const Entry *entry, EntryReader **ret, Error *error) {
    _cleanup_(entry_closep) EntryReader *r = NEW(EntryReader, 1);

    r->entry = *entry;
    if (entry_rewind(r, error) < 0)
        return -1;
    *ret = TAKE_PTR(r);
    return 0;
}

void entry_close(EntryReader *r) {
    if (r && r->file)
        zip_fclose(r->file);
    free(r);
}

ssize_t entry_read(EntryReader *r, void *data, size_t size, Error *error) {
    size_t done = 0;

    for (zip_int64_t n = 1; done < size && n > 0; done += (size_t) n) {
        n = zip_fread(r->file, (uint8_t *) data + done, size - done);
        if (n < 0)
            return fail_zip(zip_file_get_error(r->file), r->entry.name, error);
    }
    r->position += done;
    if (r->position > r->entry.size || (done < size && r->position < r->entry.size))
        return error_set(error, ERROR_GENERIC, "%s does not have the size that the zip's directory gives",
                         r->entry.name);
    return (ssize_t) done;
}

static int entry_seek(EntryReader *r, uint64_t offset, Error *error) {
    if (r->entry.stored && offset != r->position) {
        if (zip_fseek(r->file, (zip_int64_t) offset, SEEK_SET) < 0)
            return fail_zip(zip_file_get_error(r->file), r->entry.name, error);
        r->position = offset;
    }
    if (offset < r->position && entry_rewind(r, error) < 0)
        return -1;
    for (uint8_t skipped[16 * KIB]; r->position < offset;)
        if (entry_read(r, skipped, (size_t) MIN(offset - r->position, sizeof(skipped)), error) < 0)
            return -1;
    return 0;
}

int entry_read_at(EntryReader *r, uint64_t offset, void *data, size_t size, Error *error) {
    if (offset > r->entry.size || size > r->entry.size - offset)
        return error_set(error, ERROR_GENERIC, "%s is too short", r->entry.name);
    return entry_seek(r, offset, error) < 0 || entry_read(r, data, size, error) < 0 ? -1 : 0;
}

int entry_copy(const Entry *entry, Sink *sink, Error *error) {
    _cleanup_(entry_closep) EntryReader *r = NULL;
    _cleanup_free_ uint8_t *chunk = xmalloc_aligned(CHUNK_SIZE);
    ssize_t n;

    if (entry_open(entry, &r, error) < 0)
        return -1;
    while ((n = entry_read(r, chunk, CHUNK_SIZE, error)) > 0)
        if (sink->write(sink, chunk, (size_t) n, error) < 0)
            return -1;
    return (int) n;
}
