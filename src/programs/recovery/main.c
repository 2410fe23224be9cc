/* The command line of update-recovery. */
#include "base/log.h"
#include "base/options.h"
#include "recovery/install.h"

static const char help[] = "Usage: update-recovery [--config FILE] PACKAGE.zip\n"
                           "\n"
                           "Verifies a signed recovery package and installs it. If it is interrupted, run it again.\n"
                           "\n"
                           "     --config FILE  Read this configuration\n"
                           "  -h --help         Show this help\n"
                           "     --version      Show the version\n";

enum {
    OPTION_CONFIG = OPTION_FIRST,
};

int main(int argc, char **argv) {
    static const struct option options[] = {{"config", required_argument, NULL, OPTION_CONFIG}, OPTIONS_END};
    _cleanup_(config_freep) Config *config = NULL;
    const char *config_path = NULL;
    Error error;

    for (int option; (option = options_next(argc, argv, "h", options, NULL)) >= 0;)
        if (option == OPTION_CONFIG)
            config_path = optarg;
        else
            options_exit(option, help);
    if (argc - optind != 1 || isempty(argv[optind]))
        usage_error("name one package");

    log_setup(LOG_INFO);
    if (config_load(config_path, &config, &error) < 0 || recovery_install(config, argv[optind], &error) < 0)
        return log_failure(&error);
    log_info("The package is installed.");
    return 0;
}
