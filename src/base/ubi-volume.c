#include "base/ubi-volume.h"

#include <stdio.h>
#include <sys/sysmacros.h>

#include "base/fileio.h"

/* Empty if it cannot be read. */
static char *read_text(const char *folder, const char *name) {
    _cleanup_free_ char *path = xasprintf("%s/%s", folder, name);
    _cleanup_(buffer_done) Buffer text = {0};
    Error ignored;

    return read_file(path, 16 * MIB, &text, &ignored) < 0 ? xstrdup("") : buffer_take(&text);
}

static bool read_number(const char *folder, const char *name, uint64_t *ret) {
    _cleanup_free_ char *text = read_text(folder, name);

    return parse_u64(text_strip(text), ret);
}

/* Finds the key in the text, and reads the numbers of the UBI device and the volume from there. */
#define scan_numbers(text, key, rest, numbers)                                                                         \
    (strstr(text, key) && sscanf(strstr(text, key), key rest, &(numbers)[0], &(numbers)[1]) == 2)

bool ubi_volume_describe(const char *path, UbiVolume *ret) {
    unsigned numbers[2];
    uint64_t marker;
    struct stat st;

    if (stat(path, &st) < 0 || !S_ISCHR(st.st_mode))
        return false;

    _cleanup_free_ char *folder = xasprintf("/sys/dev/char/%u:%u", major(st.st_rdev), minor(st.st_rdev));
    _cleanup_free_ char *uevent = read_text(folder, "uevent");
    _cleanup_free_ char *type = read_text(folder, "type");
    UbiVolume v = {.is_static = startswith(type, "static")};

    if (!scan_numbers(uevent, "DEVNAME=ubi", "%u_%u", numbers) || !read_number(folder, "upd_marker", &marker) ||
        !read_number(folder, "usable_eb_size", &v.block_size) || !read_number(folder, "reserved_ebs", &v.n_blocks) ||
        !read_number(folder, "data_bytes", &v.data_size))
        return false;
    v.is_torn = marker != 0;
    snprintf(v.block_device.s, sizeof(v.block_device.s), "/dev/ubiblock%u_%u", numbers[0], numbers[1]);
    *ret = v;
    return true;
}

/* The source of a UBIFS mount is whatever the caller wrote, but its options have the numbers. */
static bool find_mounted(dev_t device, unsigned numbers[2]) {
    _cleanup_free_ char *mounts = read_text("/proc/self", "mountinfo");

    for (char *rest = mounts, *line; (line = strsep(&rest, "\n"));) {
        const char *tail = strstr(line, " - ubifs ");
        unsigned high, low;

        if (tail && sscanf(line, "%*u %*u %u:%u", &high, &low) == 2 && makedev(high, low) == device)
            return scan_numbers(tail, ",ubi=", "%u,vol=%u", numbers);
    }
    return false;
}

bool ubi_volume_under(dev_t device, struct stat *ret) {
    _cleanup_free_ char *folder = xasprintf("/sys/dev/block/%u:%u", major(device), minor(device));
    _cleanup_free_ char *uevent = read_text(folder, "uevent");
    unsigned numbers[2];

    if (major(device) == 0 ? !find_mounted(device, numbers)
                           : !scan_numbers(uevent, "DEVNAME=ubiblock", "%u_%u", numbers))
        return false;

    _cleanup_free_ char *node = xasprintf("/dev/ubi%u_%u", numbers[0], numbers[1]);
    return stat(node, ret) == 0;
}
