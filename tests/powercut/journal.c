#include "journal.h"

#include <errno.h>
#include <fcntl.h>
#include <fnmatch.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/file.h>
#include <sys/mman.h>
#include <sys/syscall.h>
#include <unistd.h>

typedef struct FdPath {
    char s[32];
} FdPath;

/* A recording with a gap would prove nothing. */
static void require(bool condition) {
    static const char message[] = "powercut: cannot write the log\n";

    if (!condition) {
        syscall(SYS_write, STDERR_FILENO, message, sizeof(message) - 1);
        abort();
    }
}

/* System calls, because the C library's names lead back to calls.c. */
static int raw_open(int directory_fd, const char *path, int flags) {
    return (int) syscall(SYS_openat, directory_fd, path, flags | O_CLOEXEC | O_LARGEFILE, 0);
}

static void raw_write(int fd, const void *data, size_t size) {
    for (size_t done = 0; done < size;) {
        long n = syscall(SYS_write, fd, (const char *) data + done, size - done);
        require(n > 0);
        done += (size_t) n;
    }
}

static FdPath fd_path(int fd) {
    FdPath path;

    snprintf(path.s, sizeof(path.s), "/proc/self/fd/%d", fd);
    return path;
}

static bool is_watched(const char *path) {
    for (const char *folder = getenv("POWERCUT_FOLDERS"); !isempty(folder);) {
        size_t n = strcspn(folder, "\n");
        if (strncmp(path, folder, n) == 0 && (path[n] == '/' || path[n] == 0))
            return true;
        folder += n + (folder[n] != 0);
    }
    return false;
}

bool file_from_fd(int fd, File *ret) {
    int saved_errno = errno;
    ssize_t n = 0;

    if (fstat(fd, &ret->stat) == 0 && !S_ISFIFO(ret->stat.st_mode) && !S_ISSOCK(ret->stat.st_mode))
        n = readlink(fd_path(fd).s, ret->path, sizeof(ret->path) - 1);
    ret->path[MAX(n, 0)] = 0;
    errno = saved_errno;
    return is_watched(ret->path);
}

bool file_from_name(int directory_fd, const char *name, File *ret) {
    char parent[PATH_MAX];
    size_t end = strnlen(name, sizeof(parent) - 1), start;
    int saved_errno = errno;

    while (end > 1 && name[end - 1] == '/')
        end--;
    for (start = end; start > 0 && name[start - 1] != '/';)
        start--;
    snprintf(parent, sizeof(parent), "%.*s.", (int) start, name);

    int fd = raw_open(directory_fd, parent, O_PATH);
    file_from_fd(fd, ret);
    if (fd >= 0) {
        size_t n = strlen(ret->path);
        snprintf(ret->path + n, sizeof(ret->path) - n, "/%.*s", (int) (end - start), name + start);
        close(fd);
    }
    if (fstatat(directory_fd, name, &ret->stat, AT_SYMLINK_NOFOLLOW) < 0)
        ret->stat = (struct stat){0};
    errno = saved_errno;
    return is_watched(ret->path);
}

int journal_lock(void) {
    const char *path = getenv("POWERCUT_LOG");
    int saved_errno = errno;

    if (!path)
        return -1;
    int journal = raw_open(AT_FDCWD, path, O_RDWR);
    require(journal >= 0 && TEMP_FAILURE_RETRY(flock(journal, LOCK_EX)) == 0);
    errno = saved_errno;
    return journal;
}

void journal_unlock(const int *journal) {
    if (*journal < 0)
        return;
    /* Closing is not enough: another thread may have forked meanwhile. */
    flock(*journal, LOCK_UN);
    close(*journal);
}

uint64_t journal_add(int journal, const File *file, Event event) {
    size_t left = event.data ? (size_t) event.length : 0;
    const uint64_t header[] = {event.kind,        event.flag,         file->stat.st_dev,
                               file->stat.st_ino, file->stat.st_mode, event.offset,
                               event.length,      strlen(file->path), left};

    if (journal < 0)
        return 0;
    off_t position = lseek(journal, 0, SEEK_END);
    raw_write(journal, header, sizeof(header));
    raw_write(journal, file->path, strlen(file->path));
    for (int i = 0; event.data && i < event.n_data; i++) {
        size_t n = MIN(left, event.data[i].iov_len);
        raw_write(journal, event.data[i].iov_base, n);
        left -= n;
    }
    return (uint64_t) position;
}

void journal_add_text(int journal, const File *file, EventKind kind, bool flag, const char *text) {
    struct iovec data = {(char *) text, strlen(text)};

    journal_add(journal, file, (Event){kind, flag, .length = data.iov_len, .data = &data, .n_data = 1});
}

void journal_add_contents(int journal, const File *file, int fd) {
    int readable = raw_open(AT_FDCWD, fd_path(fd).s, O_RDONLY);
    struct iovec data = {NULL, (size_t) lseek(readable, 0, SEEK_END)};

    if (data.iov_len > 0)
        data.iov_base = mmap(NULL, data.iov_len, PROT_READ, MAP_SHARED, readable, 0);
    require(readable >= 0 && data.iov_base != MAP_FAILED);
    journal_add(journal, file, (Event){EVENT_CONTENTS, .length = data.iov_len, .data = &data, .n_data = 1});
    if (data.iov_len > 0)
        munmap(data.iov_base, data.iov_len);
    close(readable);
}

bool journal_injects_failure(int journal, const File *file, const char *call) {
    const char *rule = startswith(strempty(getenv("POWERCUT_FAIL")), call);
    uint64_t count;
    char *rest;

    if (!rule || journal < 0)
        return false;
    uint64_t nth = strtoull(rule + 1, &rest, 10);
    bool onwards = *rest == '+';
    int errnum = (int) strtol(rest + onwards + 1, &rest, 10);
    if (fnmatch(rest + 1, file->path, 0) != 0)
        return false;

    /* The log begins with the count, which all processes share. */
    require(pread(journal, &count, sizeof(count), 0) == sizeof(count) && lseek(journal, 0, SEEK_SET) == 0);
    count++;
    raw_write(journal, &count, sizeof(count));
    if (onwards ? count < nth : count != nth)
        return false;
    errno = errnum;
    return true;
}
