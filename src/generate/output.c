#include "generate/output.h"

#include <bsd/stdlib.h>
#include <errno.h>
#include <fcntl.h>
#include <libgen.h>
#include <unistd.h>

#include "base/fileio.h"
#include "base/text.h"

static char *temporary_name(const char *path) {
    return xasprintf("%s.%08x.tmp", path, arc4random());
}

int output_open(Output *o, const char *path, Error *error) {
    struct stat st;

    /* Through a symbolic link, as a plain write would go. */
    char *resolved = realpath(path, NULL);
    *o = (Output){.path = resolved ? resolved : xstrdup(path), .fd = -1};
    if (stat(path, &st) == 0 && !S_ISREG(st.st_mode))
        return error_advise(error, ERROR_GENERIC, "name a regular file", "cannot write to %s", path);

    _cleanup_free_ char *copy = xstrdup(o->path);
    if (access("/proc/self/fd", X_OK) == 0)
        o->fd = open(dirname(copy), O_TMPFILE | O_RDWR | O_CLOEXEC, 0666);
    if (o->fd >= 0)
        return 0;

    _cleanup_free_ char *name = temporary_name(o->path);
    o->fd = open(name, O_CREAT | O_EXCL | O_RDWR | O_CLOEXEC, 0666);
    if (o->fd < 0)
        return error_errno(error, ERROR_GENERIC, errno, "cannot create %s", path);
    o->temporary = TAKE_PTR(name);
    return 0;
}

static int fail_write(const Output *o, Error *error) {
    return error_errno(error, ERROR_GENERIC, errno, "cannot write %s%s", o->is_scratch ? "a scratch file beside " : "",
                       o->path);
}

int output_open_scratch(Output *o, const char *near, Error *error) {
    *o = (Output){.path = xstrdup(near), .is_scratch = true};

    _cleanup_free_ char *name = temporary_name(near), *copy = xstrdup(near);
    o->fd = open(dirname(copy), O_TMPFILE | O_EXCL | O_RDWR | O_CLOEXEC, 0600);
    if (o->fd >= 0)
        return 0;
    o->fd = open(name, O_CREAT | O_EXCL | O_RDWR | O_CLOEXEC, 0600);
    return o->fd < 0 || unlink(name) < 0 ? fail_write(o, error) : 0;
}

char *scratch_path_private(void) {
    const char *folder = getenv("TMPDIR");

    return xasprintf("%s/update-payload", isempty(folder) ? "/var/tmp" : folder);
}

int output_write(const Output *o, uint64_t offset, const void *data, size_t size, Error *error) {
    return pwrite_full(o->fd, data, size, offset) < 0 ? fail_write(o, error) : 0;
}

int output_resize(const Output *o, uint64_t size, Error *error) {
    return ftruncate(o->fd, (off_t) size) < 0 ? fail_write(o, error) : 0;
}

int output_commit(Output *o, Error *error) {
    if (fsync(o->fd) < 0)
        return fail_write(o, error);
    if (!o->temporary) {
        _cleanup_free_ char *link = xasprintf("/proc/self/fd/%d", o->fd), *name = temporary_name(o->path);
        if (linkat(AT_FDCWD, link, AT_FDCWD, name, AT_SYMLINK_FOLLOW) < 0)
            return fail_write(o, error);
        o->temporary = TAKE_PTR(name);
    }
    if (rename_durably(o->temporary, o->path, error) < 0)
        return -1;
    set_string(&o->temporary, NULL);
    return 0;
}

void output_done(Output *o) {
    if (o->temporary)
        unlink(o->temporary);
    closep(&o->fd);
    free(o->temporary);
    free(o->path);
    *o = OUTPUT_INIT;
}

Device output_as_device(const Output *o, uint64_t size) {
    return (Device){.path = o->path, .fd = o->fd, .direct_fd = -1, .size = size};
}

int output_whole_file(const char *path, const void *data, size_t size, Error *error) {
    _cleanup_(output_done) Output o = OUTPUT_INIT;

    if (output_open(&o, path, error) < 0 || output_write(&o, 0, data, size, error) < 0)
        return -1;
    return output_commit(&o, error);
}
