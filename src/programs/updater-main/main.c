#include <errno.h>
#include <fcntl.h>
#include <limits.h>
#include <signal.h>
#include <sys/stat.h>

#include "base/log.h"
#include "base/options.h"
#include "base/text.h"
#include "recovery/updater.h"

static const char help[] =
    "Usage: updater [--config FILE] API FD PACKAGE.zip [retry]\n"
    "       updater [--config FILE] --check SCRIPT\n"
    "\n"
    "Runs a recovery package's updater-script, and writes status lines to descriptor FD. API is 1, 2 or 3.\n"
    "It checks no signature: install packages with update-recovery.\n"
    "\n"
    "     --check SCRIPT  Parse a script without running it\n"
    "     --config FILE   Read this configuration\n"
    "  -h --help          Show this help\n"
    "     --version       Show the version\n";

enum {
    OPTION_CONFIG = OPTION_FIRST,
    OPTION_CHECK,
};

/* Not usage_error(): its exit status means something else here. */
static int refuse(UpdaterStatus status, const char *message) {
    log_error("updater: %s; try 'updater --help'.", message);
    return (int) status;
}

static int check(const char *config_path, const char *script) {
    _cleanup_(config_freep) Config *config = NULL;
    bool is_default = !config_path && isempty(getenv("UPDATE_ENGINE_CONFIG"));
    Error error;

    /* Scripts are checked where they are written, which need not have a configuration. */
    if (config_load(config_path, &config, &error) < 0 &&
        (!is_default || error.errnum != ENOENT || config_parse(CONFIG_DEFAULT_PATH, "", &config, &error) < 0))
        return log_failure(&error);
    return (int) updater_check(config, script);
}

static int run(const char *config_path, int count, char **arguments) {
    _cleanup_(config_freep) Config *config = NULL;
    uint64_t api, fd;
    Error error;

    if (count != 3 && (count != 4 || !streq(arguments[3], "retry")))
        return refuse(UPDATER_BAD_ARGUMENTS, "the arguments are API FD PACKAGE.zip [retry]");
    if (!parse_u64(arguments[0], &api) || api < 1 || api > 3)
        return refuse(UPDATER_BAD_API, "the API version must be 1, 2 or 3");
    if (!parse_u64(arguments[1], &fd) || fd > INT_MAX || fcntl((int) fd, F_GETFD) < 0)
        return refuse(UPDATER_BAD_ARGUMENTS, "FD is not an open descriptor");
    if (config_load(config_path, &config, &error) < 0)
        return log_failure(&error);

    umask(022);
    signal(SIGPIPE, SIG_IGN);
    signal(SIGCHLD, SIG_DFL);
    return (int) updater_run(config, (int) fd, arguments[2], count == 4);
}

int main(int argc, char **argv) {
    static const struct option options[] = {{"check", required_argument, NULL, OPTION_CHECK},
                                            {"config", required_argument, NULL, OPTION_CONFIG},
                                            OPTIONS_END};
    const char *config_path = NULL, *script = NULL;

    log_setup(LOG_INFO);
    for (int option; (option = getopt_long(argc, argv, "h", options, NULL)) >= 0;)
        if (option == OPTION_CONFIG)
            config_path = optarg;
        else if (option == OPTION_CHECK)
            script = optarg;
        else if (option == '?')
            return refuse(UPDATER_BAD_ARGUMENTS, "wrong option");
        else
            options_exit(option, help);

    if (script && optind < argc)
        return refuse(UPDATER_BAD_ARGUMENTS, "--check takes one script");
    return script ? check(config_path, script) : run(config_path, argc - optind, argv + optind);
}
