/* update-engined's arguments and start. */
#include "base/log.h"
#include "base/options.h"
#include "net/user.h"
#include "programs/daemon/service.h"

static const char help[] = "Usage: update-engined [OPTION...]\n"
                           "Installs A/B updates on request over D-Bus.\n\n"
                           "      --config=FILE     Read this configuration (default: $UPDATE_ENGINE_CONFIG,\n"
                           "                        else " CONFIG_DEFAULT_PATH ")\n"
                           "      --session         Serve on the session bus instead of the system bus\n"
                           "      --exit-idle=TIME  Exit after this long with nothing to do\n"
                           "  -h, --help            Show this help\n"
                           "      --version         Show the version\n";

int main(int argc, char **argv) {
    enum {
        OPTION_CONFIG = OPTION_FIRST,
        OPTION_SESSION,
        OPTION_EXIT_IDLE
    };
    static const struct option options[] = {
        {"config", required_argument, NULL, OPTION_CONFIG},
        {"session", no_argument, NULL, OPTION_SESSION},
        {"exit-idle", required_argument, NULL, OPTION_EXIT_IDLE},
        OPTIONS_END,
    };
    const char *config_path = NULL;
    uint64_t idle_usec = 0;
    bool session = false;

    for (int option; (option = options_next(argc, argv, "h", options, NULL)) >= 0;)
        if (option == OPTION_CONFIG)
            config_path = optarg;
        else if (option == OPTION_SESSION)
            session = true;
        else if (option != OPTION_EXIT_IDLE)
            options_exit(option, help);
        else if (!parse_duration(optarg, &idle_usec))
            usage_error("--exit-idle takes a time such as 30s, not '%s'", optarg);
    if (optind < argc)
        usage_error("unexpected argument '%s'", argv[optind]);
    log_setup(LOG_INFO);

    _cleanup_(config_freep) Config *config = NULL;
    _cleanup_(sd_event_unrefp) sd_event *event = NULL;
    _cleanup_(sd_bus_flush_close_unrefp) sd_bus *bus = NULL;
    Error error;

    if (config_load(config_path, &config, &error) < 0 || bus_connect(session, &bus, &error) < 0)
        return log_failure(&error);
    if (net_user_check_default(config, &error) < 0)
        log_warning("%s; %s.", error.message, error.advice);
    loop_check(sd_event_new(&event));
    return service_run(event, bus, config, idle_usec, &error) < 0 ? log_failure(&error) : EXIT_SUCCESS;
}
