#pragma once

/* A file, or a part of one, as a block device. */

#include "base/device.h"

/* It is read-only, and goes away with its last user, of which *ret_fd is the first. The caller frees *ret_path. */
int loop_device_attach(Span file, bool direct_io, char **ret_path, int *ret_fd, Error *error);
