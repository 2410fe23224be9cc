#pragma once

/* Child processes, watched from the loop with all their descendants. */

#include <systemd/sd-event.h>

#include "base/error.h"

/* A program watched from the loop. When it ends, is killed or loses us, all its descendants are killed too. */
typedef struct Child Child;

/* The child's descriptor for status lines. */
#define CHILD_STATUS_FD 3
#define CHILD_PATH "/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin"

typedef struct ChildResult {
    int prepare_result, prepare_errno;
    int exec_errno;
    int status; /* as from waitpid(), if the above are 0 */
} ChildResult;

typedef struct ChildSpec {
    char *const *argv;        /* argv[0] is the path */
    char *const *environment; /* NULL inherits ours */
    int pass_fd;              /* if above 0, it becomes the child's descriptor 4 */

    /* Run in the supervising process, before and after the program, so only async-signal-safe calls are allowed.
     * prepare returns 0, or a nonzero number that on_exit receives instead of the program being run. */
    int (*prepare)(void *userdata);
    void (*finish)(void *userdata);

    /* Lines come without their newline, and are cut at 4095 bytes. Either callback may be NULL. */
    void (*on_output)(void *userdata, char *line);
    void (*on_status)(void *userdata, char *line);
    /* Called once, after the last line. It may free the child. */
    void (*on_exit)(void *userdata, const ChildResult *result);
    void *userdata;
} ChildSpec;

/* A short environment, so that a program meets the same conditions however we were started. It is a string list. */
char **child_environment_new(void);
void child_environment_set(char ***environment, const char *name, const char *value);

int child_start(sd_event *event, const ChildSpec *spec, Child **ret, Error *error);
void child_suspend(Child *c, bool suspended);
/* on_exit still follows. */
void child_kill(Child *c);
void child_free(Child *c);

/* Returns 0 if the program ran and exited with 0. Otherwise the error says what became of it. */
int child_result_check(const ChildResult *result, const char *name, ErrorCode code, Error *error);
