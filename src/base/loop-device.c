#include "base/loop-device.h"

#include <errno.h>
#include <fcntl.h>
#include <linux/loop.h>
#include <sys/ioctl.h>

#include "base/fileio.h"

#define TRIES_MAX 64

static int attach(int loop_fd, int file_fd, Span file, bool direct_io) {
    struct loop_config config = {
        .fd = (uint32_t) file_fd,
        .block_size = 512,
        .info.lo_offset = file.start,
        .info.lo_sizelimit = file.size,
        .info.lo_flags = LO_FLAGS_READ_ONLY | LO_FLAGS_AUTOCLEAR | (direct_io ? LO_FLAGS_DIRECT_IO : 0),
    };

    if (ioctl(loop_fd, LOOP_CONFIGURE, &config) == 0)
        return 0;
    /* Before Linux 5.8. */
    if ((errno != EINVAL && errno != ENOTTY) || ioctl(loop_fd, LOOP_SET_FD, file_fd) < 0)
        return -1;
    return ioctl(loop_fd, LOOP_SET_STATUS64, &config.info);
}

int loop_device_attach(Span file, bool direct_io, char **ret_path, int *ret_fd, Error *error) {
    _cleanup_close_ int file_fd = open(file.path, O_RDONLY | O_CLOEXEC);
    _cleanup_close_ int control_fd = file_fd < 0 ? -1 : open("/dev/loop-control", O_RDWR | O_CLOEXEC);

    /* Someone else may take the free device first. */
    for (int i = 0, number; control_fd >= 0 && i < TRIES_MAX && (number = ioctl(control_fd, LOOP_CTL_GET_FREE)) >= 0;
         i++) {
        _cleanup_free_ char *path = xasprintf("/dev/loop%d", number);
        _cleanup_close_ int fd = open(path, O_RDONLY | O_CLOEXEC);

        if (fd >= 0 && attach(fd, file_fd, file, direct_io) == 0) {
            *ret_path = TAKE_PTR(path);
            *ret_fd = TAKE_FD(fd);
            return 0;
        }
        if (errno != EBUSY && errno != ENXIO)
            break;
    }
    return error_errno(error, ERROR_MOUNT, errno, "cannot set up a loop device for %s", file.path);
}
