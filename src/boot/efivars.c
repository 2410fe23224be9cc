/* No call is repeated on EINTR: that is how efivarfs reports a call that the firmware aborts, perhaps every time. */
#include "boot/efivars.h"

#include <errno.h>
#include <fcntl.h>
#include <linux/fs.h>
#include <linux/magic.h>
#include <sys/ioctl.h>
#include <sys/vfs.h>
#include <unistd.h>

#include "base/fileio.h"

#define SIZE_LIMIT ((ssize_t) (256 * KIB))

/* A file starts with the attributes. Ours: non-volatile, and visible to the firmware and to Linux. */
static const uint8_t attributes[] = {7, 0, 0, 0};

int efivar_read(const char *folder, const char *name, Buffer *ret, Error *error) {
    _cleanup_free_ char *path = xasprintf("%s/%s", folder, name);
    _cleanup_free_ uint8_t *raw = xmalloc(SIZE_LIMIT);
    _cleanup_close_ int fd = open(path, O_RDONLY | O_CLOEXEC | O_NOCTTY);

    if (fd < 0)
        return errno == ENOENT ? 0 : error_errno(error, ERROR_GENERIC, errno, "cannot open %s", path);

    ssize_t size = read(fd, raw, SIZE_LIMIT);
    if (size < 0 || size == SIZE_LIMIT)
        return error_errno(error, ERROR_GENERIC, size < 0 ? errno : EFBIG, "cannot read %s", path);
    if ((size_t) size > sizeof(attributes))
        buffer_append(ret, raw + sizeof(attributes), (size_t) size - sizeof(attributes));
    return 0;
}

/* Each write() is one call to the firmware, so the contents must not be split. */
static int put_contents(const char *path, const Buffer *contents) {
    if (contents->size == 0)
        return unlink(path);

    _cleanup_close_ int fd = open(path, O_WRONLY | O_CREAT | O_CLOEXEC, 0644);
    return fd < 0 || write(fd, contents->data, contents->size) < 0 ? -1 : 0;
}

/* The kernel makes all but the well-known variables immutable. */
static int put_unprotected(const char *path, const Buffer *contents, Error *error) {
    _cleanup_close_ int fd = open(path, O_RDONLY | O_CLOEXEC);
    int flags = 0, r = 0;
    bool is_protected = fd >= 0 && ioctl(fd, FS_IOC_GETFLAGS, &flags) == 0 && flags & FS_IMMUTABLE_FL;

    if ((is_protected && ioctl(fd, FS_IOC_SETFLAGS, &(int){flags & ~FS_IMMUTABLE_FL}) < 0) ||
        put_contents(path, contents) < 0) {
        r = error_errno(error, ERROR_GENERIC, errno, "cannot write %s", path);
        error->advice = error_is_no_space(error)
                            ? "delete unused EFI variables, and reboot so that the firmware reclaims their room"
                            : "check that efivarfs is writable, and that the firmware stores variables at run time";
    }
    if (is_protected)
        ioctl(fd, FS_IOC_SETFLAGS, &flags);
    return r;
}

int efivar_write(const char *folder, const char *name, const void *value, size_t size, Error *error) {
    _cleanup_free_ char *path = xasprintf("%s/%s", folder, name);
    _cleanup_(buffer_done) Buffer old = {0}, contents = {0};
    struct statfs fs;

    if (efivar_read(folder, name, &old, error) < 0)
        return -1;
    if (old.size == size && (size == 0 || memcmp(old.data, value, size) == 0))
        return 0;
    if (size > 0) {
        buffer_append(&contents, attributes, sizeof(attributes));
        buffer_append(&contents, value, size);
    }
    if (statfs(folder, &fs) < 0 || (uint32_t) fs.f_type == EFIVARFS_MAGIC)
        return put_unprotected(path, &contents, error);
    /* A copy of the variables in an ordinary folder needs other calls for the same effect. */
    return size > 0 ? write_file_atomic(path, contents.data, contents.size, 0644, error) : remove_durably(path, error);
}

bool efi_secure_boot_is_on(void) {
    _cleanup_(buffer_done) Buffer value = {0};
    Error ignored;

    return efivar_read(EFIVARS_FOLDER, EFI_GLOBAL("SecureBoot"), &value, &ignored) == 0 && value.size == 1 &&
           value.data[0] == 1;
}

char *efi_string(const uint8_t *data, size_t size) {
    Buffer text = {0};

    for (size_t at = 0; at + 1 < size && read_le(data + at, 2) != 0; at += 2)
        buffer_append(&text, read_le(data + at, 2) < 0x80 ? data + at : (const uint8_t *) "?", 1);
    return buffer_take(&text);
}
