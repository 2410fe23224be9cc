#include "base/sysfs.h"

#include <sys/sysmacros.h>

#include "base/fileio.h"
#include "base/text.h"

char *sysfs_text(mode_t type, dev_t device, const char *name) {
    _cleanup_free_ char *path =
        xasprintf("/sys/dev/%s/%u:%u/%s", type == S_IFBLK ? "block" : "char", major(device), minor(device), name);
    char *text = read_file_or_empty(path);
    size_t length = strlen(text);

    if (length > 0 && text[length - 1] == '\n')
        text[length - 1] = 0;
    return text;
}

uint64_t sysfs_number(mode_t type, dev_t device, const char *name) {
    _cleanup_free_ char *text = sysfs_text(type, device, name);
    uint64_t value;

    return parse_u64(text, &value) ? value : 0;
}
