#include "base/ubi-volume.h"

#include <stdio.h>
#include <sys/sysmacros.h>

#include "base/fileio.h"
#include "base/sysfs.h"

/* Finds the key in the text, and reads the numbers of the UBI device and the volume from there. */
#define scan_numbers(text, key, rest, numbers)                                                                         \
    (strstr(text, key) && sscanf(strstr(text, key), key rest, &(numbers)[0], &(numbers)[1]) == 2)

bool ubi_volume_describe(const char *path, UbiVolume *ret) {
    unsigned numbers[2];
    struct stat st;

    if (stat(path, &st) < 0 || !S_ISCHR(st.st_mode))
        return false;

    _cleanup_free_ char *uevent = sysfs_text(S_IFCHR, st.st_rdev, "uevent");
    _cleanup_free_ char *type = sysfs_text(S_IFCHR, st.st_rdev, "type");
    UbiVolume v = {
        .is_static = streq(type, "static"),
        .is_torn = sysfs_number(S_IFCHR, st.st_rdev, "upd_marker") != 0,
        .block_size = sysfs_number(S_IFCHR, st.st_rdev, "usable_eb_size"),
        .n_blocks = sysfs_number(S_IFCHR, st.st_rdev, "reserved_ebs"),
        .data_size = sysfs_number(S_IFCHR, st.st_rdev, "data_bytes"),
    };

    if (!scan_numbers(uevent, "DEVNAME=ubi", "%u_%u", numbers) || v.block_size == 0)
        return false;
    snprintf(v.block_device.s, sizeof(v.block_device.s), "/dev/ubiblock%u_%u", numbers[0], numbers[1]);
    *ret = v;
    return true;
}

/* The source of a UBIFS mount is whatever the caller wrote, but its options have the numbers. */
static bool find_mounted(dev_t device, unsigned numbers[2]) {
    _cleanup_free_ char *mounts = read_file_or_empty("/proc/self/mountinfo");

    for (char *rest = mounts, *line; (line = strsep(&rest, "\n"));) {
        const char *tail = strstr(line, " - ubifs ");
        unsigned high, low;

        if (tail && sscanf(line, "%*u %*u %u:%u", &high, &low) == 2 && makedev(high, low) == device)
            return scan_numbers(tail, ",ubi=", "%u,vol=%u", numbers);
    }
    return false;
}

bool ubi_volume_under(dev_t device, struct stat *ret) {
    _cleanup_free_ char *uevent = sysfs_text(S_IFBLK, device, "uevent");
    unsigned numbers[2];

    if (major(device) == 0 ? !find_mounted(device, numbers)
                           : !scan_numbers(uevent, "DEVNAME=ubiblock", "%u_%u", numbers))
        return false;

    _cleanup_free_ char *node = xasprintf("/dev/ubi%u_%u", numbers[0], numbers[1]);
    return stat(node, ret) == 0;
}
