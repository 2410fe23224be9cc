#pragma once

/* What the kernel says of a device, by its number. The type is S_IFBLK or S_IFCHR. */

#include <stdint.h>
#include <sys/stat.h>

/* Without the last newline, or empty if there is no such attribute. The caller frees it. */
char *sysfs_text(mode_t type, dev_t device, const char *name);
/* Or 0. */
uint64_t sysfs_number(mode_t type, dev_t device, const char *name);
