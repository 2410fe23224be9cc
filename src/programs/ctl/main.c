/* update-enginectl's arguments, and the verbs that are little more than a call. */
#include <errno.h>
#include <fcntl.h>
#include <stdio.h>

#include "base/fileio.h"
#include "base/log.h"
#include "base/options.h"
#include "fetch/url.h"
#include "payload/headers.h"
#include "programs/ctl/ctl.h"

#define EXIT_NOT_ON_TRIAL 3

static const char help[] = "Usage: update-enginectl [OPTION...] COMMAND\n"
                           "Controls the update engine.\n\n"
                           "Updating:\n"
                           "  apply URL|FILE...     Install payloads or OTA zips as one update\n"
                           "  verify FILE           Tell whether a payload, or its metadata, would install\n"
                           "  poll                  Install from the configured server, if it has news\n"
                           "  follow                Show the progress of the update that is running\n"
                           "  suspend, resume       Pause the update, and go on\n"
                           "  limit RATE            Change the update's bytes a second, as in 500K; 0 is no limit\n"
                           "  cancel                End the update; applying it again resumes\n\n"
                           "Slots:\n"
                           "  status                Show the engine and both slots\n"
                           "  activate [METADATA]   Verify the installed update, and boot it next\n"
                           "  deactivate            Boot the running slot next, and keep the update\n"
                           "  reset                 Boot the running slot next, and forget the update\n"
                           "  postinstall NAME      Run one partition's postinstall step\n"
                           "  mark-good             Keep the running slot\n"
                           "  mark-bad [REASON]     Give up the running slot, if it is on trial\n"
                           "  cleanup               Wait until the running slot is kept and merged, or given up\n"
                           "  rollback              Boot the previous version next\n"
                           "  check                 Test this device's set-up\n\n"
                           "Options for apply:\n"
                           "  -H, --header=KEY=VALUE  Add a header; see update-enginectl(1)\n"
                           "      --properties=FILE   Add the headers of a payload_properties.txt\n"
                           "      --offset=BYTES      Where the payload starts\n"
                           "      --size=BYTES        Its size (default: to the end)\n"
                           "      --fallback=URL      The full payload, to mend a delta that does not fit\n"
                           "      --if-newer          Do nothing if this version is here or was rolled back\n"
                           "      --force             Ask no hook, and ignore a rollback; also for activate\n"
                           "      --no-switch         Install, but leave the switch to 'activate'\n"
                           "      --no-follow         Return once the request is accepted\n\n"
                           "Other options:\n"
                           "      --json              With status and check: print JSON\n"
                           "      --wait              With follow: wait for an update to begin\n"
                           "      --loop              With poll: go on, at the server's interval\n"
                           "      --config=FILE       With check, poll and status: read this configuration\n"
                           "      --session           Use the session bus\n"
                           "  -h, --help              Show this help\n"
                           "      --version           Show the version\n";

static const char *first_word(const Arguments *a) {
    return a->n_words > 0 ? a->words[0] : "";
}

static int verb_follow(Remote *r, const Arguments *a) {
    Error error;

    if (remote_bind(r, &error) < 0)
        return log_failure(&error);
    if (status_is_busy(r->state.status) || a->wait)
        return follow_attempt(r, a);
    if (r->state.status != STATUS_IDLE || r->state.error_code != ERROR_NONE)
        return report_outcome(r, r->state.error_code);
    puts("No update is in progress.");
    return EXIT_SUCCESS;
}

static int verb_verify(Remote *r, const Arguments *a) {
    _cleanup_(sd_bus_message_unrefp) sd_bus_message *reply = NULL;
    const char *message;
    Error error;
    int code;

    if (url_is_http(a->words[0]))
        usage_error("verify takes a local file");

    _cleanup_free_ char *path = url_to_path(a->words[0]);
    _cleanup_close_ int fd = open(path, O_RDONLY | O_CLOEXEC | O_NOCTTY);
    if (fd < 0)
        error_errno(&error, ERROR_GENERIC, errno, "cannot open %s", path);
    if (fd < 0 || remote_call(r, "CheckPayloadFd", &reply, &error, "h", fd) < 0 ||
        remote_check(sd_bus_message_read(reply, "is", &code, &message), &error) < 0)
        return log_failure(&error);
    if (code != ERROR_NONE) {
        log_error("The payload is not applicable. Error %d (%s): %s", code, error_code_name(code), message);
        return EXIT_FAILURE;
    }
    puts("The payload is applicable.");
    return EXIT_SUCCESS;
}

static int start_and_follow(Remote *r, const Arguments *a, const char *member, const char *text) {
    Error error;

    if (remote_bind(r, &error) < 0 || remote_call(r, member, NULL, &error, text ? "s" : "", text) < 0)
        return log_failure(&error);
    return follow_attempt(r, a);
}

static int verb_activate(Remote *r, const Arguments *a) {
    _cleanup_free_ char *absolute = realpath(first_word(a), NULL);
    const char *path = absolute ? absolute : first_word(a);
    Error error;

    if (!a->force)
        return start_and_follow(r, a, "SetShouldSwitchSlotOnReboot", path);
    if (remote_bind(r, &error) < 0 || remote_call(r, "Activate", NULL, &error, "sas", path, 1, "FORCE=1") < 0)
        return log_failure(&error);
    return follow_attempt(r, a);
}

static int verb_postinstall(Remote *r, const Arguments *a) {
    return start_and_follow(r, a, "TriggerPostinstall", first_word(a));
}

static int verb_cleanup(Remote *r, const Arguments *a) {
    return start_and_follow(r, a, "CleanupSuccessfulUpdate", NULL);
}

static int verb_mark_bad(Remote *r, const Arguments *a) {
    _cleanup_free_ char *reason = text_make_printable(xstrdup(first_word(a)));
    Error error;

    if (remote_call(r, "MarkBootFailed", NULL, &error, "s", reason) == 0)
        return EXIT_SUCCESS;
    log_failure(&error);
    return error.code == ERROR_NO_UPDATE ? EXIT_NOT_ON_TRIAL : EXIT_FAILURE;
}

/* The next request would be refused as busy until the cancelled one has saved its checkpoint. */
static int verb_cancel(Remote *r, const Arguments *a) {
    Error error;

    if (remote_bind(r, &error) < 0 || remote_call(r, "Cancel", NULL, &error, "") < 0 ||
        (!a->no_follow && remote_follow(r, NULL, NULL, &error) < 0))
        return log_failure(&error);
    return EXIT_SUCCESS;
}

static int verb_limit(Remote *r, const Arguments *a) {
    uint64_t rate;
    Error error;

    if (!parse_size(a->words[0], &rate))
        usage_error("limit takes bytes a second, such as 500K, or 0 for no limit, not '%s'", a->words[0]);
    return remote_call(r, "SetMaxBytesPerSecond", NULL, &error, "t", rate) < 0 ? log_failure(&error) : EXIT_SUCCESS;
}

static int verb_rollback(Remote *r, _unused_ const Arguments *a) {
    Error error;

    return remote_call(r, "Rollback", NULL, &error, "") < 0 || remote_load(r, &error) < 0
               ? log_failure(&error)
               : report_outcome(r, ERROR_NONE);
}

typedef struct Verb {
    const char *name;
    size_t min_words, max_words;
    int (*run)(Remote *r, const Arguments *a);
    const char *member; /* for a verb that is only a call */
} Verb;

static const Verb verbs[] = {
    {"status", 0, 0, verb_status, NULL},
    {"apply", 1, SIZE_MAX, verb_apply, NULL},
    {"verify", 1, 1, verb_verify, NULL},
    {"poll", 0, 0, verb_poll, NULL},
    {"follow", 0, 0, verb_follow, NULL},
    {"suspend", 0, 0, NULL, "Suspend"},
    {"resume", 0, 0, NULL, "Resume"},
    {"limit", 1, 1, verb_limit, NULL},
    {"cancel", 0, 0, verb_cancel, NULL},
    {"activate", 0, 1, verb_activate, NULL},
    {"deactivate", 0, 0, NULL, "ResetShouldSwitchSlotOnReboot"},
    {"reset", 0, 0, NULL, "ResetStatus"},
    {"postinstall", 1, 1, verb_postinstall, NULL},
    {"mark-good", 0, 0, NULL, "MarkBootSuccessful"},
    {"mark-bad", 0, 1, verb_mark_bad, NULL},
    {"cleanup", 0, 0, verb_cleanup, NULL},
    {"rollback", 0, 0, verb_rollback, NULL},
    {"check", 0, 0, verb_check, NULL},
};

static void add_header(Arguments *a, const char *key, const char *value) {
    _cleanup_free_ char *line = xasprintf("%s=%s", key, value);

    strv_add(&a->headers, line);
}

static int parse_options(int argc, char **argv, Arguments *a, Error *error) {
    enum {
        OPTION_PROPERTIES = OPTION_FIRST,
        OPTION_OFFSET,
        OPTION_SIZE,
        OPTION_FALLBACK,
        OPTION_IF_NEWER,
        OPTION_FORCE,
        OPTION_NO_SWITCH,
        OPTION_NO_FOLLOW,
        OPTION_JSON,
        OPTION_WAIT,
        OPTION_LOOP,
        OPTION_CONFIG,
        OPTION_SESSION,
    };
    static const struct option options[] = {
        {"header", required_argument, NULL, 'H'},
        {"properties", required_argument, NULL, OPTION_PROPERTIES},
        {"offset", required_argument, NULL, OPTION_OFFSET},
        {"size", required_argument, NULL, OPTION_SIZE},
        {"fallback", required_argument, NULL, OPTION_FALLBACK},
        {"if-newer", no_argument, NULL, OPTION_IF_NEWER},
        {"force", no_argument, NULL, OPTION_FORCE},
        {"no-switch", no_argument, NULL, OPTION_NO_SWITCH},
        {"no-follow", no_argument, NULL, OPTION_NO_FOLLOW},
        {"json", no_argument, NULL, OPTION_JSON},
        {"wait", no_argument, NULL, OPTION_WAIT},
        {"loop", no_argument, NULL, OPTION_LOOP},
        {"config", required_argument, NULL, OPTION_CONFIG},
        {"session", no_argument, NULL, OPTION_SESSION},
        OPTIONS_END,
    };
    static const int lists[] = {'H', OPTION_PROPERTIES, OPTION_FALLBACK, 0};

    for (int option; (option = options_next(argc, argv, "hH:", options, lists)) >= 0;)
        switch (option) {
        case 'H':
            strv_add(&a->headers, optarg);
            break;
        case OPTION_PROPERTIES:
            if (headers_read_file(optarg, &a->headers, error) < 0)
                return -1;
            break;
        case OPTION_OFFSET:
            a->offset = (int64_t) option_number("--offset", optarg);
            break;
        case OPTION_SIZE:
            a->size = (int64_t) option_number("--size", optarg);
            break;
        case OPTION_FALLBACK: {
            _cleanup_free_ char *absolute = realpath(optarg, NULL);
            add_header(a, "FALLBACK_URL", absolute ? absolute : optarg);
            break;
        }
        case OPTION_IF_NEWER:
            add_header(a, "IF_NEWER", "1");
            break;
        case OPTION_FORCE:
            a->force = true;
            break;
        case OPTION_NO_SWITCH:
            add_header(a, "SWITCH_SLOT_ON_REBOOT", "0");
            break;
        case OPTION_NO_FOLLOW:
            a->no_follow = true;
            break;
        case OPTION_JSON:
            a->json = true;
            break;
        case OPTION_WAIT:
            a->wait = true;
            break;
        case OPTION_LOOP:
            a->loop = true;
            break;
        case OPTION_CONFIG:
            a->config_path = optarg;
            break;
        case OPTION_SESSION:
            a->session = true;
            break;
        default:
            options_exit(option, help);
        }
    if (a->force && optind < argc && streq(argv[optind], "apply"))
        add_header(a, "FORCE", "1");
    return 0;
}

static const Verb *find_verb(int argc, char **argv, Arguments *a) {
    const char *name = optind < argc ? argv[optind++] : "status";

    a->words = argv + optind;
    a->n_words = (size_t) (argc - optind);
    for (const Verb *verb = verbs; verb < verbs + ELEMENTSOF(verbs); verb++) {
        if (!streq(verb->name, name))
            continue;
        if (a->n_words < verb->min_words || a->n_words > verb->max_words)
            usage_error("too %s arguments for %s", a->n_words < verb->min_words ? "few" : "many", name);
        if (verb->run != verb_apply && (a->headers || a->offset > 0 || a->size > 0))
            usage_error("headers, --offset and --size go only with apply");
        if (a->force && verb->run != verb_apply && verb->run != verb_activate)
            usage_error("--force goes only with apply and activate");
        if (a->loop && verb->run != verb_poll)
            usage_error("--loop goes only with poll");
        return verb;
    }
    usage_error("unknown command '%s'%s", name, streq(name, "install") ? ": an update is installed with apply" : "");
}

int main(int argc, char **argv) {
    _cleanup_(remote_done) Remote remote = {0};
    Arguments arguments = {0};
    Error error;

    log_setup(LOG_INFO);
    int r = parse_options(argc, argv, &arguments, &error);
    _cleanup_(strv_freep) _unused_ char **headers = arguments.headers;
    if (r < 0)
        return log_failure(&error);

    const Verb *verb = find_verb(argc, argv, &arguments);
    if (verb->run != verb_check && remote_open(&remote, arguments.session, &error) < 0)
        return log_failure(&error);
    if (verb->run)
        return verb->run(&remote, &arguments);
    return remote_call(&remote, verb->member, NULL, &error, "") < 0 ? log_failure(&error) : EXIT_SUCCESS;
}
