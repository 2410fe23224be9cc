#pragma once

/* Mounts a new partition for its postinstall program, in such a way that not a byte of it can change. */

#include "base/child.h"
#include "engine/plan.h"

typedef struct Mount {
    Exposure partition;
    char *device, *folder, *program;
    const char *filesystem; /* NULL tries the usual ones */
    int loop_fd;
    bool entered; /* only ever in the child */
} Mount;

/* Blocks. Sets up the mount point and a read-only loop device, which goes away with its last user. */
int mount_prepare(Mount *m, const Config *config, const Target *t, Error *error);
/* Blocks. */
void mount_done(Mount *m);

/* For a child's prepare and finish hooks. The mount is in a namespace of its own, so nothing can be left behind. */
int mount_enter(Mount *m);
void mount_leave(const Mount *m);
/* Puts a failure of mount_enter() into words. */
int mount_explain(const Mount *m, const ChildResult *result, Error *error);
