#include "boot/backend.h"

#include <errno.h>
#include <fcntl.h>
#include <linux/fs.h>
#include <stdarg.h>
#include <stdio.h>
#include <sys/ioctl.h>
#include <sys/stat.h>
#include <sys/statvfs.h>
#include <unistd.h>

#include "base/fileio.h"
#include "base/text.h"

int boot_slot_named(const BootContext *c, const char *name) {
    for (int slot = 0; slot < N_SLOTS; slot++)
        if (c->names[slot] && streq(c->names[slot], name))
            return slot;
    return SLOT_NONE;
}

char *boot_slot_folder(const BootContext *c, int slot) {
    return xasprintf("%s/%s", streq(c->path, "/") ? "" : c->path, c->names[slot]);
}

static int try_writable(const char *path) {
    int read_only = 0;
    struct stat st;

    if (stat(path, &st) < 0 || access(path, W_OK) < 0)
        return -1;
    if (!S_ISBLK(st.st_mode) && !S_ISCHR(st.st_mode))
        return 0;

    /* Flash says so when it is opened. A disk is only asked, since udev would probe it again after the close. */
    _cleanup_close_ int fd = open(path, (S_ISCHR(st.st_mode) ? O_RDWR : O_RDONLY) | O_CLOEXEC);
    if (fd < 0 || (S_ISBLK(st.st_mode) && ioctl(fd, BLKROGET, &read_only) < 0))
        return -1;
    errno = EROFS;
    return read_only ? -1 : 0;
}

int boot_path_check_writable(const char *path, Error *error) {
    if (try_writable(path) == 0)
        return 0;
    error_errno(error, ERROR_GENERIC, errno, "no slot can be switched to or marked good, because %s cannot be written",
                path);
    error->advice = "mount it for writing, or lift the device's write protection";
    return -1;
}

int boot_check_own_path(const BootContext *c, Error *error) {
    return c->path && access(c->path, F_OK) == 0 ? boot_path_check_writable(c->path, error) : 0;
}

void boot_warn_if_full(const char *path, char ***warnings) {
    struct statvfs fs;

    if (statvfs(path, &fs) == 0 && fs.f_blocks > 0 && (uint64_t) fs.f_bavail * fs.f_frsize < 16 * KIB)
        boot_warn(warnings,
                  "The file system of %s is full, so the boot state is written in place, which a power cut can damage; "
                  "free some space.",
                  path);
}

void boot_warn(char ***warnings, const char *format, ...) {
    char sentence[1024];
    va_list arguments;

    va_start(arguments, format);
    vsnprintf(sentence, sizeof(sentence), format, arguments);
    va_end(arguments);
    strv_add(warnings, text_make_printable(sentence));
}

void boot_warn_error(char ***warnings, const Error *error) {
    _cleanup_free_ char *sentence = error_sentence(error);

    strv_add(warnings, sentence);
}
