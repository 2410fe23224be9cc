#pragma once

/* The directory tree that a script may touch. */

#include <sys/stat.h>

#include "base/error.h"

typedef enum Follow {
    FOLLOW_ALL,
    FOLLOW_PARENTS, /* a symbolic link at the end is itself what is meant */
} Follow;

/* Returns what the path would mean after chroot(root), as a path of ours without symbolic links or "..".
 * It need not exist. Not openat2(): recovery kernels are often older, and mount and mkfs need names. */
int root_resolve(const char *root, const char *path, Follow follow, char **ret, Error *error);

/* True if path is the directory or lies below it. Both must be resolved. */
bool path_is_within(const char *path, const char *directory);
int make_parent_directories(const char *path, Error *error);

typedef int (*TreeVisitor)(const char *path, const struct stat *st, const void *userdata, Error *error);
/* Visits the path and all below it, directories after their contents, without following symbolic links. */
int tree_walk(const char *path, TreeVisitor visit, const void *userdata, Error *error);
/* Removes the path and all below it, except the directory keep, if given, and those that lead to it. */
int tree_remove(const char *path, const char *keep, Error *error);
