#include "base/fileio.h"

#include <dirent.h>
#include <errno.h>
#include <fcntl.h>
#include <libgen.h>
#include <linux/magic.h>
#include <stdio.h>
#include <sys/stat.h>
#include <sys/vfs.h>
#include <unistd.h>

#include "base/text.h"

void closep(int *fd) {
    int saved_errno = errno;

    if (*fd >= 0)
        close(*fd);
    *fd = -1;
    errno = saved_errno;
}

ssize_t pread_full(int fd, void *data, size_t size, uint64_t offset) {
    size_t done = 0;

    while (done < size) {
        ssize_t n = pread(fd, (char *) data + done, size - done, (off_t) (offset + done));
        if (n == 0)
            break;
        if (n > 0)
            done += (size_t) n;
        else if (errno != EINTR)
            return -1;
    }
    return (ssize_t) done;
}

static int write_all(int fd, const char *data, size_t size, const uint64_t *offset) {
    for (size_t done = 0; done < size;) {
        ssize_t n = offset ? pwrite(fd, data + done, size - done, (off_t) (*offset + done))
                           : write(fd, data + done, size - done);
        if (n == 0)
            errno = ENOSPC;
        if (n > 0)
            done += (size_t) n;
        else if (errno != EINTR)
            return -1;
    }
    return 0;
}

int pwrite_full(int fd, const void *data, size_t size, uint64_t offset) {
    return write_all(fd, data, size, &offset);
}

int write_full(int fd, const void *data, size_t size) {
    return write_all(fd, data, size, NULL);
}

int read_file(const char *path, size_t limit, Buffer *out, Error *error) {
    _cleanup_close_ int fd = open(path, O_RDONLY | O_CLOEXEC | O_NOCTTY);
    size_t start = out->size;

    if (fd < 0)
        return error_errno(error, ERROR_GENERIC, errno, "cannot open %s", path);
    for (;;) {
        char chunk[16 * KIB];
        ssize_t n = TEMP_FAILURE_RETRY(read(fd, chunk, sizeof(chunk)));
        if (n < 0)
            return error_errno(error, ERROR_GENERIC, errno, "cannot read %s", path);
        buffer_append(out, chunk, (size_t) n);
        explicit_bzero(chunk, (size_t) n); /* it may be a key */
        if (n == 0)
            return 0;
        if (out->size - start > limit)
            return error_set(error, ERROR_GENERIC, "%s is larger than the limit of %s", path, format_size(limit).s);
    }
}

int sync_parent_directory(const char *path, Error *error) {
    _cleanup_free_ char *copy = xstrdup(path);
    const char *parent = dirname(copy);
    _cleanup_close_ int fd = open(parent, O_RDONLY | O_DIRECTORY | O_CLOEXEC);

    if (fd < 0 || fsync(fd) < 0)
        return error_errno(error, ERROR_GENERIC, errno, "cannot sync %s", parent);
    return 0;
}

/* On FAT, a renamed file's directory entry gets its cluster and size only when the file itself is synced. */
static int sync_if_on_fat(const char *path, Error *error) {
    struct statfs fs;

    if (statfs(path, &fs) < 0 || fs.f_type != MSDOS_SUPER_MAGIC)
        return 0;

    _cleanup_close_ int fd = open(path, O_RDONLY | O_CLOEXEC);
    return fd < 0 || fsync(fd) < 0 ? error_errno(error, ERROR_GENERIC, errno, "cannot sync %s", path) : 0;
}

int rename_durably(const char *from, const char *to, Error *error) {
    /* Held, so that FAT does not free its clusters while the medium still points to them. */
    _cleanup_close_ int replaced = open(to, O_PATH | O_NOFOLLOW | O_CLOEXEC);

    if (rename(from, to) < 0)
        return error_errno(error, ERROR_GENERIC, errno, "cannot rename %s to %s", from, to);
    /* The order differs so that, in both cases, the file is whole under one name or the other throughout. */
    if (replaced >= 0)
        return sync_parent_directory(to, error) < 0 ? -1 : sync_if_on_fat(to, error);
    if (sync_if_on_fat(to, error) < 0)
        return -1;
    return sync_parent_directory(to, error);
}

int remove_durably(const char *path, Error *error) {
    /* On a read-only file system, unlink() says EROFS even for a missing file. */
    if (faccessat(AT_FDCWD, path, F_OK, AT_SYMLINK_NOFOLLOW) < 0 && (errno == ENOENT || errno == ENOTDIR))
        return 0;
    if (unlink(path) < 0)
        return error_errno(error, ERROR_GENERIC, errno, "cannot remove %s", path);
    return sync_parent_directory(path, error);
}

int write_file_atomic(const char *path, const void *data, size_t size, mode_t mode, Error *error) {
    /* Replace what a symbolic link points to, not the link. */
    _cleanup_free_ char *resolved = realpath(path, NULL);
    const char *target = resolved ? resolved : path;
    /* A fixed name, so that the next write takes away what a crash left. */
    _cleanup_free_ char *temporary = xasprintf("%s.new", target);

    unlink(temporary);
    _cleanup_close_ int fd = open(temporary, O_WRONLY | O_CREAT | O_EXCL | O_CLOEXEC, mode);
    if (fd < 0 || write_full(fd, data, size) < 0 || fsync(fd) < 0)
        error_errno(error, ERROR_GENERIC, errno, "cannot write %s", path);
    else if (rename_durably(temporary, target, error) == 0)
        return 0;
    unlink(temporary);
    return -1;
}

bool error_is_no_space(const Error *error) {
    return error->errnum == ENOSPC || error->errnum == EDQUOT;
}

int overwrite_file(const char *path, const void *data, size_t size, Error *error) {
    _cleanup_close_ int fd = open(path, O_WRONLY | O_CLOEXEC);
    _cleanup_(buffer_done) Buffer filled = {0};
    struct stat st;

    if (fd < 0 || fstat(fd, &st) < 0 || size > (uint64_t) MAX(st.st_blocks * 512, st.st_size))
        return error_errno(error, ERROR_GENERIC, ENOSPC, "cannot write %s", path);
    buffer_append(&filled, data, size);
    while (filled.size < (uint64_t) st.st_size)
        buffer_append(&filled, "\n", 1);
    if (pwrite_full(fd, filled.data, filled.size, 0) < 0 || fsync(fd) < 0)
        return error_errno(error, ERROR_GENERIC, errno, "cannot write %s", path);
    return 0;
}

int replace_file(const char *path, const void *data, size_t size, Error *error) {
    if (write_file_atomic(path, data, size, 0644, error) == 0)
        return 0;
    return error_is_no_space(error) ? overwrite_file(path, data, size, error) : -1;
}

static int write_spare(const char *spare, const void *data, size_t size, int flags) {
    _cleanup_close_ int fd = open(spare, O_WRONLY | O_CREAT | O_NOFOLLOW | O_CLOEXEC | flags, 0600);

    /* Version 1.0 left its files open to all. Not every file system has modes. */
    if (fd >= 0)
        fchmod(fd, 0600);
    return fd < 0 || pwrite_full(fd, data, size, 0) < 0 || ftruncate(fd, (off_t) size) < 0 ? -1 : fsync(fd);
}

bool file_is_reserved(const char *path, size_t size) {
    _cleanup_free_ char *spare = xasprintf("%s.spare", path);
    struct stat st;

    return stat(spare, &st) == 0 && (uint64_t) st.st_size >= size;
}

int reserve_file(const char *path, size_t size, Error *error) {
    _cleanup_free_ char *spare = xasprintf("%s.spare", path);

    if (file_is_reserved(path, size))
        return 0;

    _cleanup_free_ char *filler = memset(xmalloc(size), '\n', size);
    return write_spare(spare, filler, size, 0) < 0 ? error_errno(error, ERROR_GENERIC, errno, "cannot write %s", spare)
                                                   : 0;
}

int write_file_reserved(const char *path, const void *data, size_t size, Error *error) {
    _cleanup_free_ char *spare = xasprintf("%s.spare", path);
    Error ignored;

    /* After a crash just behind the last exchange, the medium may still have the spare under the other name. */
    if (sync_parent_directory(path, error) < 0)
        return -1;
    /* A file system that copies on write needs the old blocks back first. */
    if (write_spare(spare, data, size, 0) < 0 && (errno != ENOSPC || write_spare(spare, data, size, O_TRUNC) < 0))
        return error_errno(error, ERROR_GENERIC, errno, "cannot write %s", path);
    /* Without an exchange, the replaced file's blocks make the next spare. */
    if (renameat2(AT_FDCWD, spare, AT_FDCWD, path, RENAME_EXCHANGE) < 0) {
        if (rename_durably(spare, path, error) < 0)
            return -1;
    } else if (sync_parent_directory(path, error) < 0 || sync_if_on_fat(path, error) < 0)
        return -1;
    reserve_file(path, size, &ignored);
    return 0;
}

int make_directories(const char *path, mode_t mode, Error *error) {
    _cleanup_free_ char *prefix = xasprintf("%s/", path);

    for (char *slash = strchr(prefix + 1, '/'); slash; slash = strchr(slash + 1, '/')) {
        *slash = 0;
        if (access(prefix, F_OK) < 0) {
            if (mkdir(prefix, mode) < 0 && errno != EEXIST)
                return error_errno(error, ERROR_GENERIC, errno, "cannot create %s", prefix);
            if (sync_parent_directory(prefix, error) < 0)
                return -1;
        }
        *slash = '/';
    }
    return 0;
}

char *nearest_existing(const char *path, struct stat *ret) {
    char *copy = xstrdup(path);

    while (stat(copy, ret) < 0 && strchr(copy, '/') && !streq(copy, "/"))
        dirname(copy);
    return copy;
}

int list_directory(const char *path, char ***ret, Error *error) {
    struct dirent **entries;
    int n = scandir(path, &entries, NULL, alphasort);

    if (n < 0)
        return error_errno(error, ERROR_GENERIC, errno, "cannot list %s", path);

    char **next = *ret = NEW(char *, (size_t) n + 1);
    for (int i = 0; i < n; i++) {
        if (entries[i]->d_name[0] != '.')
            *next++ = xstrdup(entries[i]->d_name);
        free(entries[i]);
    }
    free(entries);
    return 0;
}

char *read_file_or_empty(const char *path) {
    _cleanup_(buffer_done) Buffer text = {0};
    Error ignored;

    return read_file(path, 16 * MIB, &text, &ignored) < 0 ? xstrdup("") : buffer_take(&text);
}
