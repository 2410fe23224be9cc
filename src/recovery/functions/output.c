#include "recovery/functions/output.h"

#include <errno.h>
#include <fcntl.h>
#include <inttypes.h>
#include <unistd.h>

#include "base/fileio.h"

/* One name for all, so that the next attempt takes away what a power cut left. */
#define TEMPORARY_NAME ".updater-partial"

bool path_names_device(const char *path) {
    return startswith(path, "/dev/") && !startswith(path, "/dev/shm/") && !startswith(path, "/dev/tmp/");
}

static int output_write(Sink *sink, const void *data, size_t size, Error *error) {
    Output *o = CONTAINER_OF(sink, Output, sink);

    o->position += size;
    if (o->device)
        return device_write(o->device, o->position - size, data, size, error);
    return write_full(o->fd, data, size) < 0 ? error_errno(error, ERROR_GENERIC, errno, "cannot write %s", o->path) : 0;
}

static int open_device(Output *o, uint64_t size, Error *error) {
    if (device_open(o->path, DEVICE_WRITE, &o->device, error) < 0)
        return -1;
    if (size > o->device->size)
        return error_set(error, ERROR_GENERIC, "%s has %" PRIu64 " bytes, too few for an image of %" PRIu64, o->path,
                         o->device->size, size);
    return 0;
}

static int open_replacement(Output *o, Error *error) {
    if (make_parent_directories(o->path, error) < 0)
        return -1;
    o->temporary = xasprintf("%.*s/" TEMPORARY_NAME, (int) (strrchr(o->path, '/') - o->path), o->path);
    unlink(o->temporary);
    o->fd = open(o->temporary, O_WRONLY | O_CREAT | O_EXCL | O_CLOEXEC, 0644);
    if (o->fd < 0)
        return error_errno(error, ERROR_GENERIC, errno, "cannot create %s", o->path);
    return output_inherit(o, o->path, error);
}

int output_open(Output *o, const char *root, const char *path, Follow follow, uint64_t size, Error *error) {
    struct stat st;

    o->sink.write = output_write;
    if (root_resolve(root, path, follow, &o->path, error) < 0)
        return -1;

    bool is_plain = lstat(o->path, &st) < 0 || S_ISREG(st.st_mode) || S_ISLNK(st.st_mode);
    if (is_plain ? follow == FOLLOW_ALL && path_names_device(path) : S_ISBLK(st.st_mode))
        return open_device(o, size, error);
    if (is_plain)
        return open_replacement(o, error);
    o->fd = open(o->path, O_WRONLY | O_CLOEXEC | O_NOCTTY);
    return o->fd < 0 ? error_errno(error, ERROR_GENERIC, errno, "cannot open %s for writing", o->path) : 0;
}

int output_open_partition(Output *o, const char *root, const char *path, uint64_t size, Error *error) {
    o->sink.write = output_write;
    return root_resolve(root, path, FOLLOW_ALL, &o->path, error) < 0 ? -1 : open_device(o, size, error);
}

int output_inherit(Output *o, const char *resolved_path, Error *error) {
    struct stat st;

    if (!o->temporary || lstat(resolved_path, &st) < 0 || !S_ISREG(st.st_mode))
        return 0;
    /* EPERM: FAT has neither owners nor modes. */
    if ((fchown(o->fd, st.st_uid, st.st_gid) < 0 || fchmod(o->fd, st.st_mode & ALLPERMS) < 0) && errno != EPERM)
        return error_errno(error, ERROR_GENERIC, errno, "cannot set the owner and mode of %s", o->path);
    return 0;
}

int output_commit(Output *o, Error *error) {
    if (o->device)
        return device_sync(o->device, error);
    /* EINVAL: a character device has nothing to sync. */
    if (fsync(o->fd) < 0 && errno != EINVAL)
        return error_errno(error, ERROR_GENERIC, errno, "cannot sync %s", o->path);
    return o->temporary ? rename_durably(o->temporary, o->path, error) : 0;
}

int output_put(Output *o, const Buffer *data, Error *error) {
    return output_write(&o->sink, data->data, data->size, error) < 0 ? -1 : output_commit(o, error);
}

void output_done(Output *o) {
    if (o->temporary)
        unlink(o->temporary);
    closep(&o->fd);
    device_free(o->device);
    free(o->temporary);
    free(o->path);
}
