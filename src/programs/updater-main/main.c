/* The command line of updater, which is that of Android's update-binary. */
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
    "     --check SCRIPT  List a script's faults without running it\n"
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

static int check(const char *config_path, char *const *scripts) {
    _cleanup_(config_freep) Config *config = NULL;
    bool is_default = !config_path && isempty(getenv("UPDATE_ENGINE_CONFIG"));
    UpdaterStatus worst = UPDATER_SUCCESS;
    Error error;

    /* Scripts are checked where they are written, which need not have a configuration. */
    if (config_load(config_path, &config, &error) < 0 &&
        (!is_default || error.errnum != ENOENT || config_parse(CONFIG_DEFAULT_PATH, "", &config, &error) < 0))
        return log_failure(&error);
    for (; *scripts; scripts++) {
        UpdaterStatus status = updater_check(config, *scripts);
        worst = MAX(worst, status);
    }
    return (int) worst;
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
    static const int lists[] = {OPTION_CHECK, 0};
    _cleanup_(strv_freep) char **scripts = NULL;
    const char *config_path = NULL;

    log_setup(LOG_INFO);
    for (int option; (option = options_next(argc, argv, "h", options, lists)) >= 0;)
        if (option == OPTION_CONFIG)
            config_path = optarg;
        else if (option == OPTION_CHECK)
            strv_add(&scripts, optarg);
        else if (option == '?')
            return refuse(UPDATER_BAD_ARGUMENTS, "wrong option");
        else
            options_exit(option, help);

    if (scripts && optind < argc)
        return refuse(UPDATER_BAD_ARGUMENTS, "each script needs its own --check");
    return scripts ? check(config_path, scripts) : run(config_path, argc - optind, argv + optind);
}
