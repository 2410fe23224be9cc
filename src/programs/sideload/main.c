/* update_engine_sideload: one install, with no daemon or bus. */
#include <fcntl.h>
#include <stdio.h>
#include <unistd.h>

#include "base/log.h"
#include "base/options.h"
#include "base/progress-bar.h"
#include "engine/attempter.h"

static const char help[] = "Usage: update_engine_sideload --payload=URL|FILE [OPTION...]\n"
                           "Installs one A/B update, with no daemon or bus.\n\n"
                           "      --payload=URL|FILE  A payload or an OTA zip\n"
                           "      --offset=BYTES      Where it starts\n"
                           "      --size=BYTES        Its size (default: to the end)\n"
                           "      --headers=TEXT      KEY=VALUE lines, as in payload_properties.txt\n"
                           "      --status_fd=FD      Write recovery's status lines to this descriptor\n"
                           "      --config=FILE       Read this configuration\n"
                           "  -h, --help              Show this help\n"
                           "      --version           Show the version\n";

/* The share of recovery's bar that each phase gets. */
static const struct {
    Status status;
    double share;
} steps[] = {{STATUS_DOWNLOADING, 0.7}, {STATUS_VERIFYING, 0.2}, {STATUS_FINALIZING, 0.1}};

typedef struct Sideload {
    Attempter *attempter;
    int status_fd;
    Status status;
    ProgressBar bar;
    ErrorCode code;
} Sideload;

static void report_error(const Sideload *s, ErrorCode code, const char *sentence) {
    if (s->status_fd >= 0)
        dprintf(s->status_fd, "ui_print Error applying update: %d (%s)\nui_print %s\n", (int) code,
                error_code_name((int) code), sentence);
}

static void on_changed(void *userdata, bool progressed) {
    Sideload *s = userdata;
    Progress p = attempter_progress(s->attempter);

    for (size_t i = 0; progressed && i < ELEMENTSOF(steps); i++) {
        if (steps[i].status != p.status)
            continue;
        if (s->status_fd < 0)
            progress_bar_update(&s->bar, status_label((int) p.status), p.fraction, p.partition);
        else if (p.status != s->status)
            dprintf(s->status_fd, "ui_print Step %zu/%zu\nprogress %.1f 0\n", i + 1, ELEMENTSOF(steps), steps[i].share);
        if (s->status_fd >= 0)
            dprintf(s->status_fd, "set_progress %.4f\n", p.fraction);
        s->status = p.status;
    }
}

static void on_completed(void *userdata, ErrorCode code) {
    Sideload *s = userdata;

    s->code = code == ERROR_NOT_ACTIVE || code == ERROR_NO_UPDATE ? ERROR_NONE : code;
    if (s->code != ERROR_NONE)
        report_error(s, code, s->attempter->error_message);
}

static void on_accepted(void *userdata, const Error *error) {
    Sideload *s = userdata;

    if (!error)
        return;

    _cleanup_free_ char *sentence = error_sentence(error);
    s->code = error->code;
    log_failure(error);
    report_error(s, error->code, sentence);
}

static int on_signal(_unused_ sd_event_source *source, _unused_ const struct signalfd_siginfo *info, void *userdata) {
    attempter_stop(((Sideload *) userdata)->attempter);
    return 0;
}

static void run(Sideload *s, const Config *config, Plan *plan) {
    _cleanup_(sd_event_unrefp) sd_event *event = NULL;

    loop_check(sd_event_new(&event));
    loop_on_termination(event, on_signal, s);
    progress_bar_init(&s->bar, stdout);
    s->attempter = attempter_new(event, config, &(AttempterObserver){on_changed, on_completed, s});
    attempter_start(s->attempter, plan, on_accepted, s);
    while (!attempter_is_idle(s->attempter))
        loop_check(sd_event_run(event, UINT64_MAX));
    attempter_free(s->attempter);
}

int main(int argc, char **argv) {
    enum {
        OPTION_PAYLOAD = OPTION_FIRST,
        OPTION_OFFSET,
        OPTION_SIZE,
        OPTION_HEADERS,
        OPTION_STATUS_FD,
        OPTION_CONFIG
    };
    static const struct option options[] = {
        {"payload", required_argument, NULL, OPTION_PAYLOAD},
        {"offset", required_argument, NULL, OPTION_OFFSET},
        {"size", required_argument, NULL, OPTION_SIZE},
        {"headers", required_argument, NULL, OPTION_HEADERS},
        {"status_fd", required_argument, NULL, OPTION_STATUS_FD},
        {"config", required_argument, NULL, OPTION_CONFIG},
        OPTIONS_END,
    };
    const char *url = NULL, *headers = "", *config_path = NULL;
    int64_t offset = 0, size = 0;
    Sideload s = {.status_fd = -1};

    for (int option; (option = options_next(argc, argv, "h", options, NULL)) >= 0;)
        switch (option) {
        case OPTION_PAYLOAD:
            url = optarg;
            break;
        case OPTION_OFFSET:
            offset = (int64_t) option_number("--offset", optarg);
            break;
        case OPTION_SIZE:
            size = (int64_t) option_number("--size", optarg);
            break;
        case OPTION_HEADERS:
            headers = optarg;
            break;
        case OPTION_STATUS_FD:
            s.status_fd = streq(optarg, "-1") ? -1 : (int) MIN(option_number("--status_fd", optarg), INT32_MAX);
            if (s.status_fd >= 0 && fcntl(s.status_fd, F_GETFD) < 0)
                usage_error("--status_fd=%s is not open", optarg);
            break;
        case OPTION_CONFIG:
            config_path = optarg;
            break;
        default:
            options_exit(option, help);
        }
    if (optind < argc)
        usage_error("unexpected argument '%s'; write --flag=value", argv[optind]);
    if (!url)
        usage_error("--payload is missing");
    log_setup(LOG_INFO);

    _cleanup_(config_freep) Config *config = NULL;
    _cleanup_(plan_freep) Plan *plan = plan_new(PLAN_INSTALL);
    _cleanup_(strv_freep) char **lines = NULL;
    Error error;

    if (config_load(config_path, &config, &error) < 0 || headers_split(headers, strlen(headers), &lines, &error) < 0 ||
        plan_add_payload(plan, url, -1, offset, size, lines, &error) < 0)
        on_accepted(&s, &error);
    else
        run(&s, config, TAKE_PTR(plan));
    return s.code == ERROR_NONE ? EXIT_SUCCESS : EXIT_FAILURE;
}
