/* The client under Android's name, with Android's flags and output. */
#include <inttypes.h>
#include <stdio.h>

#include "base/log.h"
#include "base/options.h"
#include "payload/headers.h"
#include "programs/remote/remote.h"

static const char help[] = "Usage: update_engine_client FLAG...\n"
                           "Controls the update engine with Android's flags.\n\n"
                           "      --update            Install the payload\n"
                           "      --payload=URL|FILE  A payload or an OTA zip\n"
                           "      --offset=BYTES      Where it starts\n"
                           "      --size=BYTES        Its size (default: to the end)\n"
                           "      --headers=TEXT      KEY=VALUE lines, as in payload_properties.txt\n"
                           "      --follow            Show the status until the update ends\n"
                           "      --suspend, --resume, --cancel\n"
                           "      --reset_status      Undo an update that waits for its reboot\n"
                           "      --verify            Tell whether --metadata is applicable\n"
                           "      --allocate          Reserve room for --metadata, if it fits\n"
                           "      --metadata=FILE     A payload, or its metadata alone\n"
                           "      --switch_slot=BOOL  Boot the installed update next, or do not\n"
                           "      --merge             Wait until the running slot is kept and merged, or given up\n"
                           "      --config=FILE       Accepted and ignored\n"
                           "      --session           Use the session bus\n"
                           "  -h, --help              Show this help\n"
                           "      --version           Show the version\n";

enum {
    FLAG_UPDATE,
    FLAG_FOLLOW,
    FLAG_SUSPEND,
    FLAG_RESUME,
    FLAG_CANCEL,
    FLAG_RESET,
    FLAG_VERIFY,
    FLAG_ALLOCATE,
    FLAG_MERGE,
    FLAG_SESSION,
    FLAG_SWITCH,
    FLAG_PAYLOAD,
    FLAG_OFFSET,
    FLAG_SIZE,
    FLAG_HEADERS,
    FLAG_METADATA,
    FLAG_CONFIG,
    N_FLAGS,
};

typedef struct Client {
    Remote remote;
    const char *values[N_FLAGS]; /* NULL where a flag is absent */
    bool on[N_FLAGS];
    char **headers;
    int shown_status;
    double shown_progress;
} Client;

static void client_done(Client *c) {
    remote_done(&c->remote);
    strv_free(c->headers);
}

static void parse_flags(int argc, char **argv, Client *c) {
    static const struct option options[] = {
        {"update", optional_argument, NULL, OPTION_FIRST + FLAG_UPDATE},
        {"follow", optional_argument, NULL, OPTION_FIRST + FLAG_FOLLOW},
        {"suspend", optional_argument, NULL, OPTION_FIRST + FLAG_SUSPEND},
        {"resume", optional_argument, NULL, OPTION_FIRST + FLAG_RESUME},
        {"cancel", optional_argument, NULL, OPTION_FIRST + FLAG_CANCEL},
        {"reset_status", optional_argument, NULL, OPTION_FIRST + FLAG_RESET},
        {"verify", optional_argument, NULL, OPTION_FIRST + FLAG_VERIFY},
        {"allocate", optional_argument, NULL, OPTION_FIRST + FLAG_ALLOCATE},
        {"merge", optional_argument, NULL, OPTION_FIRST + FLAG_MERGE},
        {"session", optional_argument, NULL, OPTION_FIRST + FLAG_SESSION},
        {"switch_slot", required_argument, NULL, OPTION_FIRST + FLAG_SWITCH},
        {"payload", required_argument, NULL, OPTION_FIRST + FLAG_PAYLOAD},
        {"offset", required_argument, NULL, OPTION_FIRST + FLAG_OFFSET},
        {"size", required_argument, NULL, OPTION_FIRST + FLAG_SIZE},
        {"headers", required_argument, NULL, OPTION_FIRST + FLAG_HEADERS},
        {"metadata", required_argument, NULL, OPTION_FIRST + FLAG_METADATA},
        {"config", required_argument, NULL, OPTION_FIRST + FLAG_CONFIG},
        OPTIONS_END,
    };
    bool has_task = false;

    for (int option; (option = options_next(argc, argv, "h", options, NULL)) >= 0;) {
        int flag = option - OPTION_FIRST;

        if (flag < 0)
            options_exit(option, help);
        c->values[flag] = optarg ? optarg : "true";
        if (flag <= FLAG_SWITCH && !parse_bool(c->values[flag], &c->on[flag]))
            usage_error("--%s takes true or false, not '%s'", options[flag].name, optarg);
        has_task |= flag == FLAG_SWITCH || (c->on[flag] && flag != FLAG_SESSION);
    }
    if (optind < argc)
        usage_error("unexpected argument '%s'; write --flag=value", argv[optind]);
    if (!has_task)
        usage_error("nothing to do");
    if (c->on[FLAG_UPDATE] && !c->values[FLAG_PAYLOAD])
        usage_error("--update needs --payload");
    if ((c->on[FLAG_VERIFY] || c->on[FLAG_ALLOCATE]) && !c->values[FLAG_METADATA])
        usage_error("--verify and --allocate need --metadata");
}

/* The daemon has another working directory. */
static char *locate(const char *source) {
    char *absolute = source && !strstr(source, "://") ? realpath(source, NULL) : NULL;

    return absolute ? absolute : xstrdup(strempty(source));
}

static int call_with_headers(Client *c, const char *member, const char *source, sd_bus_message **ret_reply,
                             Error *error) {
    _cleanup_(sd_bus_message_unrefp) sd_bus_message *m = NULL;
    _cleanup_free_ char *location = locate(source);
    const char *text = strempty(c->values[FLAG_HEADERS]);
    int64_t offset = c->values[FLAG_OFFSET] ? (int64_t) option_number("--offset", c->values[FLAG_OFFSET]) : 0;
    int64_t size = c->values[FLAG_SIZE] ? (int64_t) option_number("--size", c->values[FLAG_SIZE]) : 0;

    if (headers_split(text, strlen(text), &c->headers, error) < 0 || headers_check(c->headers, error) < 0 ||
        remote_new_call(&c->remote, member, &m, error) < 0 ||
        remote_check(sd_bus_message_append(m, streq(member, "ApplyPayload") ? "sxx" : "s", location, offset, size),
                     error) < 0 ||
        remote_check(sd_bus_message_append_strv(m, c->headers), error) < 0)
        return -1;
    return remote_send(&c->remote, m, ret_reply, error);
}

static int verify(Client *c, Error *error) {
    _cleanup_(sd_bus_message_unrefp) sd_bus_message *reply = NULL;
    _cleanup_free_ char *path = locate(c->values[FLAG_METADATA]);
    int applicable;

    if (remote_call(&c->remote, "VerifyPayloadApplicable", &reply, error, "s", path) < 0 ||
        remote_check(sd_bus_message_read(reply, "b", &applicable), error) < 0)
        return -1;
    printf("Payload is %sapplicable.\n", applicable ? "" : "not ");
    return applicable ? EXIT_SUCCESS : EXIT_FAILURE;
}

static int allocate(Client *c, Error *error) {
    _cleanup_(sd_bus_message_unrefp) sd_bus_message *reply = NULL;
    int64_t needed;

    if (call_with_headers(c, "AllocateSpaceForPayload", c->values[FLAG_METADATA], &reply, error) < 0 ||
        remote_check(sd_bus_message_read(reply, "x", &needed), error) < 0)
        return -1;
    if (needed > 0)
        printf("Insufficient space; required %" PRId64 " bytes.\n", needed);
    else
        printf("Successfully allocated space for payload.\n");
    return needed > 0 ? EXIT_FAILURE : EXIT_SUCCESS;
}

static void show_status(void *userdata) {
    Client *c = userdata;
    const RemoteState *s = &c->remote.state;

    if (s->status == c->shown_status && s->progress == c->shown_progress)
        return;
    c->shown_status = s->status;
    c->shown_progress = s->progress;
    printf("onStatusUpdate(UPDATE_STATUS_%s (%d), %g)\n", status_name(s->status), s->status, s->progress);
    fflush(stdout);
}

static int follow(Client *c, bool started, Error *error) {
    Remote *r = &c->remote;

    if (!started && r->state.status == STATUS_NEED_REBOOT) {
        show_status(c);
        return EXIT_SUCCESS;
    }
    if (remote_follow(r, show_status, c, error) < 0)
        return -1;
    printf("onPayloadApplicationComplete(ErrorCode::%s (%d))\n", error_code_name(r->code), r->code);
    fflush(stdout);
    if (r->code != ERROR_NONE)
        log_error("%s", r->state.error_message);
    return remote_code_is_success(r->code) ? EXIT_SUCCESS : EXIT_FAILURE;
}

/* Returns the exit status, or -1. */
static int run(Client *c, Error *error) {
    static const char *const plain_calls[N_FLAGS] = {
        [FLAG_SUSPEND] = "Suspend", [FLAG_RESUME] = "Resume", [FLAG_CANCEL] = "Cancel", [FLAG_RESET] = "ResetStatus"};
    _cleanup_free_ char *metadata = locate(c->values[FLAG_METADATA]);
    bool following = c->on[FLAG_FOLLOW] || c->on[FLAG_MERGE];
    Remote *r = &c->remote;
    int result;

    if (remote_open(r, c->on[FLAG_SESSION], error) < 0)
        return -1;
    for (int flag = 0; flag < N_FLAGS; flag++)
        if (plain_calls[flag] && c->on[flag])
            return remote_call(r, plain_calls[flag], NULL, error, "");
    if (c->values[FLAG_SWITCH] && !c->on[FLAG_SWITCH])
        return remote_call(r, "ResetShouldSwitchSlotOnReboot", NULL, error, "");
    if (c->on[FLAG_VERIFY] || c->on[FLAG_ALLOCATE])
        return c->on[FLAG_VERIFY] ? verify(c, error) : allocate(c, error);

    if (following && remote_bind(r, error) < 0)
        return -1;
    if (c->on[FLAG_SWITCH])
        result = remote_call(r, "SetShouldSwitchSlotOnReboot", NULL, error, "s", metadata);
    else if (c->on[FLAG_MERGE])
        result = remote_call(r, "CleanupSuccessfulUpdate", NULL, error, "");
    else if (c->on[FLAG_UPDATE])
        result = call_with_headers(c, "ApplyPayload", c->values[FLAG_PAYLOAD], NULL, error);
    else
        return follow(c, false, error);
    return result == 0 && following ? follow(c, true, error) : result;
}

int main(int argc, char **argv) {
    _cleanup_(client_done) Client client = {.shown_status = -1};
    Error error;

    parse_flags(argc, argv, &client);
    log_setup(LOG_INFO);

    int status = run(&client, &error);
    return status < 0 ? log_failure(&error) : status;
}
