#pragma once

/* What an install has mounted, so that it can be unmounted at the end and the install can run again. The list is also
 * kept in the state directory, for whoever comes after an updater that was killed. */

#include "base/config.h"

typedef struct Mounts {
    const Config *config;
    char **points; /* resolved, oldest first */
} Mounts;

/* The system's mount points, oldest first. */
char **mount_points(void);
bool is_mount_point(const char *path);
/* Whether this device, image file or UBI volume is what is mounted there. */
bool mount_point_has(const char *point, const char *device);

void mounts_note(Mounts *m, const char *point);
void mounts_forget(Mounts *m, const char *point);
/* Notes what a program mounted or unmounted inside Root=, given mount_points() from before it ran. */
void mounts_note_changes(Mounts *m, char *const *before);
/* Whether the resolved path lies on one of them. */
bool mounts_cover(const Mounts *m, const char *path);
/* Unmounts them, or else those that another process noted since the last boot. What fails is a warning. */
void mounts_release(Mounts *m);
