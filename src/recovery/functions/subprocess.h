#pragma once

/* Programs that a script starts. They run in Root, one at a time; whoever started the updater watches over them. */

#include "recovery/functions/functions.h"

/* program is a path of ours, or a name to find in $PATH. It is apart from argv[0], by which programs such as BusyBox
 * and systemctl choose what to do. The standard output is appended to *output, if given. *ret_status is as from
 * waitpid(). */
int spawn_program(Updater *u, const char *program, char *const *argv, Buffer *output, int *ret_status, Error *error);
/* The same, but anything other than exit status 0 is an error. */
int spawn_checked(Updater *u, const char *program, char *const *argv, Buffer *output, Error *error);
