#pragma once

/* Which files are hooks, and whether they can run. These block. */

#include "base/error.h"

/* The paths of the hooks in a folder, in their order, or the one that location is. A missing folder has none. */
int hook_files_list(const char *location, char ***ret, Error *error);
/* Fails for a file without permission to execute, which is passed over. */
int hook_file_check_mode(const char *path, Error *error);
/* That, and what else can be told without running it. */
int hook_file_check(const char *path, Error *error);
