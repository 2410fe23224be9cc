/* A device's own functions: programs in the Functions= folder. */
#include <errno.h>
#include <sys/mman.h>
#include <unistd.h>

#include "base/fileio.h"
#include "recovery/functions/subprocess.h"

typedef struct Invocation {
    char **argv;
    int *fds;
    size_t n_fds;
} Invocation;

static char *function_path(const Config *config, const char *name) {
    return xasprintf("%s/%s", config->recovery.functions, name);
}

bool program_function_exists(const Config *config, const char *name) {
    _cleanup_free_ char *path = function_path(config, name);
    struct stat st;

    return !strchr(name, '/') && stat(path, &st) == 0 && S_ISREG(st.st_mode) && access(path, X_OK) == 0;
}

static void invocation_done(Invocation *i) {
    for (size_t n = 0; n < i->n_fds; n++)
        closep(&i->fds[n]);
    free(i->fds);
    strv_free(i->argv);
}

/* Binary data cannot be an argument, so it goes as the path of a file. */
static int add_argument(Invocation *i, const Value *value, Error *error) {
    const char *text = buffer_string(&value->bytes);

    if (!value->blob && strlen(text) == value->bytes.size) {
        strv_add(&i->argv, text);
        return 0;
    }

    int fd = *APPEND(i->fds, i->n_fds) = memfd_create("argument", 0);
    if (fd < 0 || pwrite_full(fd, text, value->bytes.size, 0) < 0)
        return error_errno(error, ERROR_GENERIC, errno, "cannot pass binary data");

    _cleanup_free_ char *path = xasprintf("/proc/self/fd/%d", fd);
    strv_add(&i->argv, path);
    return 0;
}

static int run_function(Call *call, Error *error) {
    _cleanup_(invocation_done) Invocation invocation = {0};
    _cleanup_free_ char *path = function_path(call_updater(call)->config, call->name);
    Buffer *output = &call->result.bytes;

    strv_add(&invocation.argv, path);
    for (size_t i = 0; i < call->n_arguments; i++)
        if (add_argument(&invocation, &call->arguments[i], error) < 0)
            return call_abort(call, CAUSE_VENDOR, error);
    if (spawn_checked(call_updater(call), invocation.argv[0], invocation.argv, output, error) < 0)
        return call_abort(call, CAUSE_VENDOR, error);
    if (output->size > 0 && output->data[output->size - 1] == '\n')
        buffer_truncate(output, output->size - 1);
    return 0;
}

const Function program_function = {"", run_function, 0, ANY_NUMBER, FUNCTION_BINARY, NULL};
