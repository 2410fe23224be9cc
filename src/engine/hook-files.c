#include "engine/hook-files.h"

#include <elf.h>
#include <errno.h>
#include <fcntl.h>
#include <fnmatch.h>
#include <sys/stat.h>
#include <unistd.h>

#include "base/child.h"
#include "base/fileio.h"

/* What the kernel reads of a script's first line. */
#define SHEBANG_MAX 256

/* An editor's or a package manager's copy would answer for a hook that was changed or removed. */
static bool is_leftover(const char *name) {
    static const char *const patterns[] = {"*~",       "#*#",       "*.bak",    "*.old",     "*.orig",
                                           "*.dpkg-*", "*.rpmsave", "*.rpmnew", "*.rpmorig", "*.disabled"};

    for (size_t i = 0; i < ELEMENTSOF(patterns); i++)
        if (fnmatch(patterns[i], name, 0) == 0)
            return true;
    return false;
}

int hook_files_list(const char *location, char ***ret, Error *error) {
    _cleanup_(strv_freep) char **names = NULL;
    char **paths = NULL;
    struct stat st;

    if (stat(location, &st) == 0 && S_ISREG(st.st_mode))
        strv_add(&paths, location);
    else if (list_directory(location, &names, error) < 0 && error->errnum != ENOENT)
        return -1;
    for (char **name = names; name && *name; name++) {
        _cleanup_free_ char *path = xasprintf("%s/%s", location, *name);

        /* A link that leads nowhere is a broken hook, and one to /dev/null is none. */
        if (!is_leftover(*name) && (stat(path, &st) < 0 || S_ISREG(st.st_mode)))
            strv_add(&paths, path);
    }
    *ret = paths;
    return 0;
}

int hook_file_check_mode(const char *path, Error *error) {
    struct stat st;

    if (stat(path, &st) == 0 && !(st.st_mode & 0111))
        return error_advise(error, ERROR_GENERIC, "run 'chmod +x' on it, or remove it",
                            "the hook %s is not executable, so it is not asked", path);
    return 0;
}

static bool is_in_path(const char *name) {
    char folders[] = CHILD_PATH;

    for (char *rest = folders, *folder; (folder = strsep(&rest, ":"));) {
        _cleanup_free_ char *path = xasprintf("%s/%s", folder, name);
        if (access(path, X_OK) == 0)
            return true;
    }
    return false;
}

static int check_interpreter(char *line, Error *error) {
    char *rest;

    line[strcspn(line, "\n")] = 0;
    if (strchr(line, '\r'))
        return error_advise(error, ERROR_GENERIC, "save it with Unix line ends", "its first line ends in CR LF");

    const char *interpreter = strempty(strtok_r(line, " \t", &rest)), *argument = strtok_r(NULL, " \t", &rest);
    if (access(interpreter, X_OK) < 0)
        return error_errno(error, ERROR_GENERIC, errno, "its interpreter '%s'", interpreter);
    if (streq(basename(interpreter), "env") && argument && argument[0] != '-' && !strpbrk(argument, "/=") &&
        !is_in_path(argument))
        return error_set(error, ERROR_GENERIC, "its interpreter '%s' is not in " CHILD_PATH, argument);
    return 0;
}

static int check_program(const char *path, Error *error) {
    _cleanup_close_ int fd = open(path, O_RDONLY | O_CLOEXEC | O_NOCTTY);
    char start[SHEBANG_MAX + 1] = {0};

    if (fd < 0 || pread_full(fd, start, SHEBANG_MAX, 0) < 0)
        return error_errno(error, ERROR_GENERIC, errno, "it cannot be read");
    if (access(path, X_OK) < 0)
        return error_errno(error, ERROR_GENERIC, errno, "it may not be executed");
    if (startswith(start, "#!"))
        return check_interpreter(start + 2, error);
    return startswith(start, ELFMAG) ? 0
                                     : error_advise(error, ERROR_GENERIC, "begin a script with a line like #!/bin/sh",
                                                    "it is neither a program nor a script");
}

int hook_file_check(const char *path, Error *error) {
    if (hook_file_check_mode(path, error) < 0)
        return -1;
    if (check_program(path, error) == 0)
        return 0;
    if (!error->advice)
        error->advice = "mend or remove it";
    return error_prefix(error, "the hook %s cannot run, and so holds every update", path);
}
