#pragma once

/* A file as a block device. */

#include "base/error.h"

/* It is read-only, and goes away with its last user, of which *ret_fd is the first. The caller frees *ret_path. */
int loop_device_attach(const char *file, bool direct_io, char **ret_path, int *ret_fd, Error *error);
