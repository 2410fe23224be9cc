#pragma once

/* Whether a name under /dev/disk/ can be trusted. When two devices claim one, udev gives it to either. */

#include "base/error.h"

/* Fails, naming both, if the path leads through a label or ID that two devices have. */
int device_name_check_unique(const char *path, Error *error);
/* The first link in a by-* folder that the path leads through, as "by-label/root", or NULL. The caller frees it. */
char *device_name_find(const char *path);
