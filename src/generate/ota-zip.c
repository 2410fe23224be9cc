#include "generate/ota-zip.h"

#include <errno.h>
#include <fcntl.h>
#include <inttypes.h>
#include <stdio.h>
#include <sys/stat.h>
#include <zip.h>

#include "base/fileio.h"

/* 1 January 2009, as in Android's zips: the same input gives the same bytes. */
#define DOS_DATE ((2009 - 1980) << 9 | 1 << 5 | 1)

DEFINE_CLEANUP(zip_t *, zip_discard);

static bool add_stored(zip_t *zip, const char *name, zip_source_t *source) {
    zip_int64_t added = source ? zip_file_add(zip, name, source, 0) : -1;
    zip_uint64_t index = (zip_uint64_t) added;

    if (added < 0) {
        zip_source_free(source);
        return false;
    }
    return zip_set_file_compression(zip, index, ZIP_CM_STORE, 0) == 0 &&
           zip_file_set_dostime(zip, index, 0, DOS_DATE, 0) == 0 &&
           zip_file_set_external_attributes(zip, index, 0, ZIP_OPSYS_UNIX, (uint32_t) (S_IFREG | 0644) << 16) == 0;
}

static bool add_text(zip_t *zip, const char *name, const char *text) {
    return add_stored(zip, name, zip_source_buffer(zip, text, strlen(text), 0));
}

static bool add_payload(zip_t *zip, int fd, uint64_t size) {
    _cleanup_close_ int copy = fcntl(fd, F_DUPFD_CLOEXEC, 3);
    FILE *file = copy < 0 ? NULL : fdopen(copy, "r");

    if (!file)
        return false;
    TAKE_FD(copy);

    zip_source_t *source = zip_source_filep(zip, file, 0, (zip_int64_t) size);
    if (!source)
        fclose(file);
    return add_stored(zip, "payload.bin", source);
}

int ota_zip_write(const char *path, int payload_fd, const Manifest *manifest, const Properties *properties,
                  Error *error) {
    _cleanup_free_ char *text = properties_format(properties), *devices = strv_join(manifest->compatibles, "|");
    _cleanup_(buffer_done) Buffer metadata = {0};
    _cleanup_(zip_discardp) zip_t *zip = zip_open(path, ZIP_CREATE | ZIP_TRUNCATE, NULL);

    if (!zip)
        return error_errno(error, ERROR_GENERIC, errno, "cannot create %s", path);
    buffer_printf(&metadata, "ota-type=AB\npost-timestamp=%" PRId64 "\n", manifest->timestamp);
    if (*devices && !strpbrk(devices, "\r\n"))
        buffer_printf(&metadata, "pre-device=%s\n", devices);

    /* libzip writes under another name, and renames. */
    if (!add_text(zip, "META-INF/com/android/metadata", buffer_string(&metadata)) ||
        !add_payload(zip, payload_fd, properties->file_size) || !add_text(zip, "payload_properties.txt", text) ||
        zip_close(zip) < 0)
        return error_set(error, ERROR_GENERIC, "cannot write %s: %s", path, zip_strerror(zip));
    TAKE_PTR(zip);
    return 0;
}
