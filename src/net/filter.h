#pragma once

/* The system calls that each kind of network child may make. Any other fails with ENOSYS, which the C library takes
 * for an older kernel and works around, where a kill would cost a device in the field its updates. */

#include "base/error.h"
#include "net/protocol.h"

/* Before any thread starts. Fails where the build or the kernel has no seccomp. */
int filter_load(NetRole role, Error *error);
