#include "recovery/verified.h"

#include <errno.h>
#include <fcntl.h>
#include <sys/stat.h>
#include <unistd.h>

#include "base/fileio.h"
#include "base/log.h"
#include "payload/zip.h"
#include "recovery/signature.h"

static int make_private_copy(VerifiedFile *f, const char *directory, Error *error) {
    _cleanup_close_ int copy = open(directory, O_RDWR | O_TMPFILE | O_CLOEXEC, 0600);
    char chunk[64 * KIB];
    ssize_t n = -1;

    while (copy >= 0 && (n = read(f->fd, chunk, sizeof(chunk))) > 0 && write_full(copy, chunk, (size_t) n) == 0)
        continue;
    if (n != 0)
        return error_errno(error, ERROR_GENERIC, errno, "the package is open for writing, and cannot be copied to %s",
                           directory);
    closep(&f->fd);
    f->fd = TAKE_FD(copy);
    return 0;
}

static int hold_still(VerifiedFile *f, const char *directory, Error *error) {
    f->leased = fcntl(f->fd, F_SETLEASE, F_RDLCK) == 0;
    if (f->leased)
        return 0;
    if (errno == EAGAIN)
        return make_private_copy(f, directory, error);
    log_warning("Cannot guard the package against writes during the install: %s.", strerror(errno));
    return 0;
}

static int check_signature(const VerifiedFile *f, const Config *config, Error *error) {
    _cleanup_(package_signature_done) PackageSignature signature = {0};
    _cleanup_(keyring_done) Keyring keys = {0};

    if (package_signature_read(f->fd, f->size, &signature, error) == 0 && keyring_load(&keys, config->keys, error) == 0)
        return package_signature_verify(&signature, f->fd, &keys, error);
    if (!config->allow_unsigned || (error->code != ERROR_PAYLOAD_UNSIGNED && error->code != ERROR_KEYS))
        return -1;
    log_warning("Installing without a signature check, as AllowUnsigned= permits: %s.", error->message);
    return 0;
}

int verified_file_open(VerifiedFile *f, const char *path, const Config *config, const char *directory, Error *error) {
    struct stat st;

    /* O_NONBLOCK, so that a FIFO is refused and not waited for. */
    f->fd = open(path, O_RDONLY | O_CLOEXEC | O_NOCTTY | O_NONBLOCK);
    if (f->fd < 0 || fstat(f->fd, &st) < 0)
        return error_errno(error, ERROR_GENERIC, errno, "cannot open %s", path);
    if (!S_ISREG(st.st_mode))
        return error_set(error, ERROR_GENERIC, "%s is not a regular file", path);
    if (hold_still(f, directory, error) < 0)
        return -1;
    f->size = (uint64_t) lseek(f->fd, 0, SEEK_END);
    return check_signature(f, config, error);
}

int verified_file_check(const VerifiedFile *f, Error *error) {
    if (f->leased && fcntl(f->fd, F_GETLEASE) != F_RDLCK)
        return error_advise(error, ERROR_PAYLOAD_SIGNATURE, "retry once it is left alone",
                            "another process has opened the package for writing");
    return 0;
}

static int read_part(const VerifiedFile *f, uint64_t offset, size_t size, Buffer *out, Error *error) {
    buffer_truncate(out, 0);
    return package_file_read(f->fd, buffer_extend(out, size), size, offset, error);
}

/* libzip does not tell where an entry is. */
int verified_file_locate(const VerifiedFile *f, const char *name, uint64_t *ret_offset, uint64_t *ret_size,
                         Error *error) {
    _cleanup_(buffer_done) Buffer part = {0}, header = {0};
    size_t tail_size = (size_t) MIN(f->size, ZIP_TAIL_SIZE);
    ZipDirectory directory;
    ZipEntry entry;
    int r;

    if (read_part(f, f->size - tail_size, tail_size, &part, error) < 0 ||
        zip_find_directory(part.data, part.size, f->size, &directory, error) < 0 ||
        read_part(f, directory.offset, directory.size, &part, error) < 0)
        return -1;
    for (size_t at = 0; (r = zip_next_entry(part.data, &directory, &at, &entry, error)) > 0;)
        if (entry.name_size == strlen(name) && memcmp(entry.name, name, entry.name_size) == 0)
            break;
    if (r <= 0)
        return r < 0 ? -1 : error_set(error, ERROR_GENERIC, "the package has no %s", name);
    if (entry.method != ZIP_METHOD_STORED)
        return error_advise(error, ERROR_GENERIC, "store it uncompressed", "the package's %s is compressed", name);
    *ret_size = entry.size;
    if (read_part(f, entry.header_offset, ZIP_LOCAL_HEADER_SIZE, &header, error) < 0)
        return -1;
    return zip_locate_data(&entry, &directory, header.data, ret_offset, error);
}
