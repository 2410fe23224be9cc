#include "recovery/functions/subprocess.h"

#include <errno.h>
#include <fcntl.h>
#include <signal.h>
#include <spawn.h>
#include <sys/mman.h>
#include <sys/wait.h>
#include <unistd.h>

#include "base/child.h"
#include "base/fileio.h"
#include "recovery/bounds.h"

static void export_context(const Updater *u) {
    _cleanup_free_ char *status_fd = xasprintf("%d", u->status_fd);
    _cleanup_free_ char *package = u->package_path[0] == '/' ? NULL : realpath(u->package_path, NULL);

    setenv("UPDATE_ENGINE_ROOT", u->config->recovery.root, true);
    setenv("UPDATE_ENGINE_PACKAGE", package ? package : u->package_path, true);
    setenv("UPDATE_ENGINE_STATUS_FD", status_fd, true);
}

/* Returns an errno. */
static int start(const Updater *u, const char *program, char *const *argv, int output_fd, pid_t *ret) {
    posix_spawn_file_actions_t actions;
    posix_spawnattr_t attributes;
    sigset_t all;

    sigfillset(&all);
    posix_spawnattr_init(&attributes);
    posix_spawnattr_setsigdefault(&attributes, &all);
    posix_spawnattr_setflags(&attributes, POSIX_SPAWN_SETSIGDEF);
    posix_spawn_file_actions_init(&actions);
    posix_spawn_file_actions_addchdir_np(&actions, u->config->recovery.root);
    if (output_fd >= 0)
        posix_spawn_file_actions_adddup2(&actions, output_fd, STDOUT_FILENO);

    export_context(u);
    int r = posix_spawnp(ret, program, &actions, &attributes, argv, environ);
    posix_spawn_file_actions_destroy(&actions);
    posix_spawnattr_destroy(&attributes);
    return r;
}

int spawn_program(Updater *u, const char *program, char *const *argv, Buffer *output, int *ret_status, Error *error) {
    /* Not a pipe, which a process left in the background would keep open. */
    _cleanup_close_ int output_fd = output ? memfd_create("output", MFD_CLOEXEC) : -1;
    _cleanup_(strv_freep) char **mounted = mount_points();
    pid_t pid = 0;
    int errnum = output && output_fd < 0 ? errno : start(u, program, argv, output_fd, &pid);

    u->needs_sync = true;
    if (errnum != 0 || TEMP_FAILURE_RETRY(waitpid(pid, ret_status, 0)) < 0)
        return error_errno(error, ERROR_GENERIC, errnum != 0 ? errnum : errno, "cannot run %s", argv[0]);
    mounts_note_changes(&u->mounts, mounted);
    if (!output)
        return 0;

    _cleanup_free_ char *path = xasprintf("/proc/self/fd/%d", output_fd);
    return read_file(path, IN_MEMORY_MAX, output, error) < 0 ? error_prefix(error, "the output of %s", argv[0]) : 0;
}

int spawn_checked(Updater *u, const char *program, char *const *argv, Buffer *output, Error *error) {
    ChildResult result = {0};

    if (spawn_program(u, program, argv, output, &result.status, error) < 0)
        return -1;
    return child_result_check(&result, argv[0], ERROR_GENERIC, error);
}
