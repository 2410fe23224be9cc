/* Preloaded, it puts files in the place of a board's devices, and answers a Raspberry Pi's mailbox from one.
 * $STAND_INS has a line PATH=FILE for each. */

/* Each call is defined under both its names, which these would merge or turn into inline functions. */
#undef _FILE_OFFSET_BITS
#undef _TIME_BITS
#undef _FORTIFY_SOURCE
#include <dlfcn.h>
#include <errno.h>
#include <fcntl.h>
#include <limits.h>
#include <stdarg.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/ioctl.h>
#include <sys/syscall.h>
#include <unistd.h>

#define ANSWERED 0x80000000u

static __typeof__(openat64) *next_openat64;

/* Early, because dlsym() is not safe after fork(). */
__attribute__((constructor)) static void find_next(void) {
    next_openat64 = (__typeof__(openat64) *) dlsym(RTLD_NEXT, "openat64");
}

static int open_stand_in(const char *path, int flags, mode_t mode) {
    size_t length = strlen(path);
    char file[PATH_MAX];

    if (!next_openat64)
        find_next();
    for (const char *line = getenv("STAND_INS"); line && *line; line = strchrnul(line, '\n')) {
        line += *line == '\n';
        if (strncmp(line, path, length) == 0 && line[length] == '=') {
            snprintf(file, sizeof(file), "%.*s", (int) strcspn(line + length + 1, "\n"), line + length + 1);
            return next_openat64(AT_FDCWD, file, flags, mode);
        }
    }
    return next_openat64(AT_FDCWD, path, flags, mode);
}

#define OPEN(name)                                                                                                     \
    int name(const char *path, int flags, ...) {                                                                       \
        va_list rest;                                                                                                  \
        va_start(rest, flags);                                                                                         \
        mode_t mode = (flags & O_CREAT) || (flags & O_TMPFILE) == O_TMPFILE ? va_arg(rest, mode_t) : 0;                \
        va_end(rest);                                                                                                  \
        return open_stand_in(path, flags, mode);                                                                       \
    }

OPEN(open)   // NOLINT(readability-inconsistent-declaration-parameter-name)
OPEN(open64) // NOLINT(readability-inconsistent-declaration-parameter-name)

/* The file has the reboot flags as one digit. An empty one is a firmware that does not know the tags. */
static int answer_mailbox(int fd, uint32_t *words) {
    char digit;

    if (words[0] != 28 || words[1] != 0 || words[3] != 4 || words[4] != 0 || words[6] != 0) {
        errno = EINVAL;
        return -1;
    }
    words[1] = ANSWERED;
    if (pread(fd, &digit, 1, 0) != 1 || (words[2] != 0x30064 && words[2] != 0x38064))
        return 0;
    words[4] = ANSWERED | 4;
    if (words[2] == 0x30064) {
        words[5] = (uint32_t) (digit - '0');
        return 0;
    }

    int out = open_stand_in("/dev/vcio", O_WRONLY | O_CLOEXEC, 0);
    digit = (char) ('0' + words[5]);
    int r = write(out, &digit, 1) == 1 ? fsync(out) : -1;
    close(out);
    return r;
}

int ioctl(int fd, unsigned long request, ...) {
    va_list rest;

    va_start(rest, request);
    void *argument = va_arg(rest, void *);
    va_end(rest);
    return request == _IOWR(100, 0, char *) ? answer_mailbox(fd, argument)
                                            : (int) syscall(SYS_ioctl, fd, request, argument);
}
