/* The C library's calls that change files, passed on and logged. A descriptor is looked up anew in each call,
 * so it does not matter who opened it, or whether it was duplicated or inherited. */

/* Each call is defined under both its names, which these would merge or turn into inline functions. */
#undef _FILE_OFFSET_BITS
#undef _TIME_BITS
#undef _FORTIFY_SOURCE
#include <dlfcn.h>
#include <errno.h>
#include <fcntl.h>
#include <fnmatch.h>
#include <stdarg.h>
#include <stdatomic.h>
#include <stdio.h>
#include <stdio_ext.h>
#include <stdlib.h>
#include <sys/sendfile.h>
#include <unistd.h>

/* journal.c has the 64-bit struct stat. */
#define stat stat64
#include "journal.h"

// clang-format off
#define PASSED_ON(X) \
    X(openat64) X(mkostemps64) X(write) X(pwritev64v2) X(ftruncate64) X(fallocate64) X(copy_file_range) X(sendfile64) \
    X(mkdirat) X(symlinkat) X(linkat) X(unlinkat) X(renameat2) X(fsync) X(fdatasync) X(fopen64) X(fdopen) X(fflush) \
    X(fclose)
// clang-format on

#define DECLARE(name) static __typeof__(name) *next_##name;
PASSED_ON(DECLARE)

/* Early, because dlsym() is not safe after fork(); and on demand, for constructors that run before this one. */
__attribute__((constructor)) static void find_next(void) {
#define FIND(name) next_##name = (__typeof__(name) *) dlsym(RTLD_NEXT, #name);
    PASSED_ON(FIND)
}
#define NEXT(name) (next_##name ? (void) 0 : find_next(), next_##name)

/* Defines a call in terms of a more general one. */
#define FORWARD(type, name, parameters, call)                                                                          \
    type name parameters;                                                                                              \
    type name parameters {                                                                                             \
        return call;                                                                                                   \
    }

/* Descriptors that stdio may have written to without a call that we see. */
static atomic_bool has_stream[1024];

static void set_has_stream(int fd, bool value) {
    if (fd >= 0 && (size_t) fd < ELEMENTSOF(has_stream))
        has_stream[fd] = value;
}

static void log_open(int journal, int fd, bool created, bool truncated) {
    File file;
    bool watched = file_from_fd(fd, &file) && S_ISREG(file.stat.st_mode);

    if (watched && (created || truncated))
        journal_add(journal, &file, (Event){.kind = created ? EVENT_CREATE : EVENT_RESIZE});
    if (file.path[0] == '/')
        journal_add(journal, &file, (Event){.kind = EVENT_OPEN});
}

/* Opening a FIFO may wait for another process, which must not find the journal locked. */
static int lock_for_open(int directory_fd, const char *path, bool *ret_missing) {
    int saved_errno = errno, journal = journal_lock();
    struct stat st;

    *ret_missing = fstatat64(directory_fd, path, &st, 0) < 0;
    errno = saved_errno;
    if (*ret_missing || !S_ISFIFO(st.st_mode))
        return journal;
    journal_unlock(&journal);
    return -1;
}

static int open_file(int directory_fd, const char *path, int flags, mode_t mode) {
    bool missing;

    if ((flags & (O_ACCMODE | O_CREAT)) == O_RDONLY)
        return NEXT(openat64)(directory_fd, path, flags, mode);

    _cleanup_unlock_ int journal = lock_for_open(directory_fd, path, &missing);
    int fd = NEXT(openat64)(directory_fd, path, flags, mode);
    log_open(journal, fd, missing || (flags & O_TMPFILE) == O_TMPFILE, flags & O_TRUNC);
    return fd;
}

#define OPEN(name, directory_fd, ...)                                                                                  \
    int name(__VA_ARGS__, int flags, ...) {                                                                            \
        va_list rest;                                                                                                  \
        va_start(rest, flags);                                                                                         \
        mode_t mode = (flags & O_CREAT) || (flags & O_TMPFILE) == O_TMPFILE ? va_arg(rest, mode_t) : 0;                \
        va_end(rest);                                                                                                  \
        return open_file(directory_fd, path, flags, mode);                                                             \
    }

static int open_temporary(char *template, int suffix, int flags) {
    _cleanup_unlock_ int journal = journal_lock();
    int fd = NEXT(mkostemps64)(template, suffix, flags);

    log_open(journal, fd, true, false);
    return fd;
}

static FILE *open_stream(const char *path, const char *mode) {
    bool missing;

    if (!strpbrk(mode, "wa+"))
        return NEXT(fopen64)(path, mode);

    _cleanup_unlock_ int journal = lock_for_open(AT_FDCWD, path, &missing);
    FILE *stream = NEXT(fopen64)(path, mode);
    if (stream) {
        log_open(journal, fileno(stream), missing, mode[0] == 'w');
        set_has_stream(fileno(stream), true);
    }
    return stream;
}

FILE *fdopen(int fd, const char *mode) {
    set_has_stream(fd, strpbrk(mode, "wa+"));
    return NEXT(fdopen)(fd, mode);
}

static bool is_watched_stream(FILE *stream, File *ret) {
    return stream && __fwritable(stream) && file_from_fd(fileno(stream), ret) && S_ISREG(ret->stat.st_mode);
}

int fflush(FILE *stream) {
    File file;

    if (!is_watched_stream(stream, &file))
        return NEXT(fflush)(stream);

    _cleanup_unlock_ int journal = journal_lock();
    int r = EOF;
    if (__fpending(stream) > 0 && journal_injects_failure(journal, &file, "write"))
        __fpurge(stream);
    else
        r = NEXT(fflush)(stream);
    journal_add_contents(journal, &file, fileno(stream));
    return r;
}

int fclose(FILE *stream) {
    int saved_errno = errno;
    File file;
    int flushed = is_watched_stream(stream, &file) ? fflush(stream) : 0;

    if (flushed != 0)
        saved_errno = errno;
    set_has_stream(fileno(stream), false);
    errno = saved_errno;
    return NEXT(fclose)(stream) | flushed;
}

/* An offset of -1 means the file position. */
static ssize_t write_file(int fd, const struct iovec *data, int n_data, off64_t offset, int flags) {
    File file;

    if (!file_from_fd(fd, &file) || !S_ISREG(file.stat.st_mode))
        return offset == -1 && n_data == 1 && flags == 0 ? NEXT(write)(fd, data->iov_base, data->iov_len)
                                                         : NEXT(pwritev64v2)(fd, data, n_data, offset, flags);

    _cleanup_unlock_ int journal = journal_lock();
    if (journal_injects_failure(journal, &file, "write"))
        return -1;
    ssize_t n = NEXT(pwritev64v2)(fd, data, n_data, offset, flags);
    if (n <= 0)
        return n;

    int mode = fcntl(fd, F_GETFL);
    if (((mode & O_APPEND) || (flags & RWF_APPEND)) && fstat64(fd, &file.stat) == 0)
        offset = file.stat.st_size - n;
    else if (offset == -1)
        offset = lseek64(fd, 0, SEEK_CUR) - n;
    bool durable = (mode & O_DSYNC) || (flags & (RWF_DSYNC | RWF_SYNC));
    journal_add(journal, &file, (Event){EVENT_WRITE, durable, (uint64_t) offset, (uint64_t) n, data, n_data});
    return n;
}

static ssize_t write_bytes(int fd, const void *data, size_t size, off64_t offset) {
    return write_file(fd, &(struct iovec){(void *) data, size}, 1, offset, 0);
}

int ftruncate64(int fd, off64_t size) {
    File file;
    _cleanup_unlock_ int journal = file_from_fd(fd, &file) ? journal_lock() : -1;
    int r = NEXT(ftruncate64)(fd, size);

    if (r == 0)
        journal_add(journal, &file, (Event){EVENT_RESIZE, .length = (uint64_t) size});
    return r;
}

int truncate64(const char *path, off64_t size) {
    int fd = open_file(AT_FDCWD, path, O_WRONLY | O_CLOEXEC, 0);

    if (fd < 0)
        return -1;
    int r = ftruncate64(fd, size);
    close(fd);
    return r;
}

int fallocate64(int fd, int mode, off64_t offset, off64_t size) {
    File file;
    _cleanup_unlock_ int journal = file_from_fd(fd, &file) ? journal_lock() : -1;

    if (journal_injects_failure(journal, &file, "write") || NEXT(fallocate64)(fd, mode, offset, size) < 0)
        return -1;
    if (!(mode & FALLOC_FL_KEEP_SIZE) && offset + size > file.stat.st_size)
        journal_add(journal, &file, (Event){EVENT_RESIZE, .length = (uint64_t) (offset + size)});
    if (mode & (FALLOC_FL_PUNCH_HOLE | FALLOC_FL_ZERO_RANGE))
        journal_add(journal, &file, (Event){EVENT_ZERO, .offset = (uint64_t) offset, .length = (uint64_t) size});
    return 0;
}

/* A copy inside the kernel has no data for us to log. Callers fall back to write(). */
static bool refuse_copy(int fd) {
    File file;

    if (!file_from_fd(fd, &file))
        return false;
    errno = ENOSYS;
    return true;
}

static int log_name(int journal, int result, EventKind kind, int directory_fd, const char *name, const char *text) {
    File file;

    if (result == 0 && file_from_name(directory_fd, name, &file))
        journal_add_text(journal, &file, kind, false, text);
    return result;
}

int mkdirat(int directory_fd, const char *name, mode_t mode) {
    _cleanup_unlock_ int journal = journal_lock();

    return log_name(journal, NEXT(mkdirat)(directory_fd, name, mode), EVENT_CREATE, directory_fd, name, "");
}

int symlinkat(const char *target, int directory_fd, const char *name) {
    _cleanup_unlock_ int journal = journal_lock();

    return log_name(journal, NEXT(symlinkat)(target, directory_fd, name), EVENT_CREATE, directory_fd, name, target);
}

int linkat(int from_fd, const char *from, int to_fd, const char *to, int flags) {
    _cleanup_unlock_ int journal = journal_lock();

    return log_name(journal, NEXT(linkat)(from_fd, from, to_fd, to, flags), EVENT_LINK, to_fd, to, "");
}

int unlinkat(int directory_fd, const char *name, int flags) {
    _cleanup_unlock_ int journal = journal_lock();

    return log_name(journal, NEXT(unlinkat)(directory_fd, name, flags), EVENT_REMOVE, directory_fd, name, "");
}

int renameat2(int from_fd, const char *from, int to_fd, const char *to, unsigned flags) {
    _cleanup_unlock_ int journal = journal_lock();
    File source, target;

    file_from_name(from_fd, from, &source);
    if (NEXT(renameat2)(from_fd, from, to_fd, to, flags) < 0)
        return -1;
    if (!file_from_name(to_fd, to, &target))
        return log_name(journal, 0, EVENT_REMOVE, from_fd, from, "");
    journal_add_text(journal, &target, EVENT_RENAME, flags & RENAME_EXCHANGE, source.path);
    return 0;
}

/* The journal is not locked during the sync: other threads go on writing, and those writes are not covered. */
static int sync_file(int fd, int (*next)(int), bool everything) {
    uint64_t beginning;
    File file;

    if (!file_from_fd(fd, &file) && !everything)
        return next(fd);
    {
        _cleanup_unlock_ int journal = journal_lock();
        if (!everything && (size_t) fd < ELEMENTSOF(has_stream) && has_stream[fd] && S_ISREG(file.stat.st_mode))
            journal_add_contents(journal, &file, fd);
        if (journal_injects_failure(journal, &file, "sync"))
            return -1;
        beginning = journal_add(journal, &file, (Event){.kind = EVENT_SYNC_BEGIN});
    }
    /* A slow medium, which gives other threads the time to write more. */
    if (!everything && fnmatch(strempty(getenv("POWERCUT_SLOW_SYNC")), file.path, 0) == 0)
        usleep(100 * USEC_PER_MSEC);
    if (next(fd) < 0)
        return -1;

    _cleanup_unlock_ int journal = journal_lock();
    journal_add(journal, &file, (Event){EVENT_SYNC_END, everything, .offset = beginning});
    return 0;
}

/* Flushing the whole machine would only slow the other tests down. */
static int skip_sync(_unused_ int fd) {
    return 0;
}

void sync(void) {
    sync_file(-1, skip_sync, true);
}

// clang-format off
OPEN(open, AT_FDCWD, const char *path)
OPEN(open64, AT_FDCWD, const char *path)
OPEN(openat, at, int at, const char *path)
OPEN(openat64, at, int at, const char *path)
FORWARD(int, __open_2, (const char *path, int flags), open_file(AT_FDCWD, path, flags, 0))
FORWARD(int, __open64_2, (const char *path, int flags), open_file(AT_FDCWD, path, flags, 0))
FORWARD(int, __openat_2, (int at, const char *path, int flags), open_file(at, path, flags, 0))
FORWARD(int, __openat64_2, (int at, const char *path, int flags), open_file(at, path, flags, 0))
FORWARD(int, creat, (const char *path, mode_t mode), creat64(path, mode))
FORWARD(int, creat64, (const char *path, mode_t mode), open_file(AT_FDCWD, path, O_WRONLY | O_CREAT | O_TRUNC, mode))
FORWARD(int, mkstemp, (char *template), open_temporary(template, 0, 0))
FORWARD(int, mkstemp64, (char *template), open_temporary(template, 0, 0))
FORWARD(int, mkostemp, (char *template, int flags), open_temporary(template, 0, flags))
FORWARD(int, mkostemp64, (char *template, int flags), open_temporary(template, 0, flags))
FORWARD(FILE *, fopen, (const char *path, const char *mode), open_stream(path, mode))
FORWARD(FILE *, fopen64, (const char *path, const char *mode), open_stream(path, mode))

FORWARD(ssize_t, write, (int fd, const void *p, size_t n), write_bytes(fd, p, n, -1))
FORWARD(ssize_t, pwrite, (int fd, const void *p, size_t n, off_t at), write_bytes(fd, p, n, at))
FORWARD(ssize_t, pwrite64, (int fd, const void *p, size_t n, off64_t at), write_bytes(fd, p, n, at))
FORWARD(ssize_t, writev, (int fd, const struct iovec *v, int n), write_file(fd, v, n, -1, 0))
FORWARD(ssize_t, pwritev, (int fd, const struct iovec *v, int n, off_t at), write_file(fd, v, n, at, 0))
FORWARD(ssize_t, pwritev64, (int fd, const struct iovec *v, int n, off64_t at), write_file(fd, v, n, at, 0))
FORWARD(ssize_t, pwritev2, (int fd, const struct iovec *v, int n, off_t at, int f), write_file(fd, v, n, at, f))
FORWARD(ssize_t, pwritev64v2, (int fd, const struct iovec *v, int n, off64_t at, int f), write_file(fd, v, n, at, f))
FORWARD(int, ftruncate, (int fd, off_t size), ftruncate64(fd, size))
FORWARD(int, truncate, (const char *path, off_t size), truncate64(path, size))
FORWARD(int, fallocate, (int fd, int mode, off_t at, off_t size), fallocate64(fd, mode, at, size))
FORWARD(int, posix_fallocate, (int fd, off_t at, off_t size), posix_fallocate64(fd, at, size))
FORWARD(int, posix_fallocate64, (int fd, off64_t at, off64_t size), fallocate64(fd, 0, at, size) < 0 ? errno : 0)
FORWARD(ssize_t, copy_file_range, (int in, off64_t *from, int out, off64_t *to, size_t n, unsigned flags),
        refuse_copy(out) ? -1 : NEXT(copy_file_range)(in, from, out, to, n, flags))
FORWARD(ssize_t, sendfile64, (int out, int in, off64_t *from, size_t n),
        refuse_copy(out) ? -1 : NEXT(sendfile64)(out, in, from, n))

FORWARD(int, mkdir, (const char *path, mode_t mode), mkdirat(AT_FDCWD, path, mode))
FORWARD(int, symlink, (const char *target, const char *path), symlinkat(target, AT_FDCWD, path))
FORWARD(int, link, (const char *from, const char *to), linkat(AT_FDCWD, from, AT_FDCWD, to, 0))
FORWARD(int, unlink, (const char *path), unlinkat(AT_FDCWD, path, 0))
FORWARD(int, rmdir, (const char *path), unlinkat(AT_FDCWD, path, AT_REMOVEDIR))
FORWARD(int, remove, (const char *path), unlink(path) == 0 ? 0 : errno == EISDIR ? rmdir(path) : -1)
FORWARD(int, rename, (const char *from, const char *to), renameat2(AT_FDCWD, from, AT_FDCWD, to, 0))
FORWARD(int, renameat, (int a, const char *from, int b, const char *to), renameat2(a, from, b, to, 0))

FORWARD(int, fsync, (int fd), sync_file(fd, NEXT(fsync), false))
FORWARD(int, fdatasync, (int fd), sync_file(fd, NEXT(fdatasync), false))
FORWARD(int, syncfs, (int fd), sync_file(fd, skip_sync, true))
// clang-format on
