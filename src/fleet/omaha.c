/* Omaha 3.0 as Nebraska speaks it. A check that is granted takes a place in the roll-out, and events move the device on
 * from there. Between the first event and the last, the server answers every check with an error. */
#include "base/log.h"
#include "build-config.h"
#include "fleet/confined-reply.h"
#include "fleet/identity.h"
#include "fleet/job.h"
#include "fleet/request.h"
#include "fleet/semver.h"

#define MACHINE_ID_MAX 50

/* Nebraska knows three, and takes any other for x64. */
#if defined(__x86_64__)
#define ARCH "x64"
#elif defined(__i386__)
#define ARCH "x86"
#elif defined(__aarch64__)
#define ARCH "arm"
#else
#define ARCH "unknown"
#endif

enum {
    EVENT_COMPLETE = 3,
    EVENT_DOWNLOADING = 13,
    EVENT_DOWNLOADED = 14,
    EVENT_INSTALLED = 800,
};

/* With EVENT_COMPLETE, EVENT_RESULT_OK would count as a success before the reboot. */
enum {
    EVENT_RESULT_ERROR,
    EVENT_RESULT_OK,
    EVENT_RESULT_REBOOTED,
};

typedef struct Omaha {
    char *machine_id;
    int last_event;
} Omaha;

static int check_names(const Config *c, Error *error) {
    if (!c->omaha.app_id)
        return error_advise(error, ERROR_GENERIC, "set it to the application's ID or product ID",
                            "[Omaha] lacks AppId=");
    if (c->omaha.id && strlen(c->omaha.id) > MACHINE_ID_MAX)
        return error_advise(error, ERROR_GENERIC, "shorten it", "Id= in [Omaha] is longer than Nebraska's limit of %d",
                            MACHINE_ID_MAX);
    return 0;
}

static int check_version(const Config *c, Error *error) {
    static const char advice[] = "give IMAGE_VERSION= in os-release three numbers, such as 1.4.0";

    if (!c->version)
        return error_advise(error, ERROR_GENERIC, advice, "this system has no version, and Nebraska needs semver");
    if (!semver_is_valid(c->version))
        return error_advise(error, ERROR_GENERIC, advice, "the version '%.100s' is not semver, which Nebraska needs",
                            c->version);
    return 0;
}

static int omaha_check(const Config *config, Error *error) {
    return check_names(config, error) < 0 ? -1 : check_version(config, error);
}

/* The version is left to the check: an update that came up with a bad one can still be reported. */
static int omaha_open(Server *s, Error *error) {
    Omaha *o = s->userdata = NEW(Omaha, 1);

    return check_names(s->config, error) < 0 ? -1
                                             : identity_name(s->config, s->config->omaha.id, &o->machine_id, error);
}

static void omaha_close(Server *s) {
    free(((Omaha *) s->userdata)->machine_id);
}

static void add_attribute(Buffer *xml, const char *name, const char *value) {
    _cleanup_free_ char *printable = text_make_printable(xstrdup(strempty(value)));

    buffer_printf(xml, " %s=\"", name);
    for (const char *p = printable; *p; p++)
        buffer_printf(xml, strchr("<>&\"", *p) ? "&#%d;" : "%c", *p);
    buffer_printf(xml, "\"");
}

static int exchange(Server *s, const char *element, OmahaReply *ret, Error *error) {
    _cleanup_(buffer_done) Buffer xml = {0}, body = {0};
    const Config *c = s->config;

    buffer_printf(&xml, "<?xml version=\"1.0\" encoding=\"UTF-8\"?><request protocol=\"3.0\" "
                        "version=\"update-engine-" PROJECT_VERSION "\"><os platform=\"linux\" arch=\"" ARCH "\"/><app");
    add_attribute(&xml, "appid", c->omaha.app_id);
    add_attribute(&xml, "version", c->version);
    add_attribute(&xml, "track", c->omaha.track);
    add_attribute(&xml, "machineid", ((Omaha *) s->userdata)->machine_id);
    buffer_printf(&xml, ">%s</app></request>", element);

    const Request request = {.method = "POST", .url = s->url, .content_type = "text/xml", .body = buffer_string(&xml)};
    return request_send(s, &request, &body, error) < 0 ? -1 : confined_read_omaha(c, &body, ret, error);
}

/* Errors come with HTTP 200, and an unknown application or track has no name of its own. */
static int fail_with_status(const char *status, Error *error) {
    return error_advise(
        error, ERROR_TRANSFER,
        "check that the server has this AppId=, and a group with this Track= for the architecture " ARCH,
        "the server answered %.100s", status);
}

static int send_event(Server *s, int type, int result, const Verdict *verdict, Error *error) {
    _cleanup_(omaha_reply_done) OmahaReply reply = {0};
    _cleanup_(buffer_done) Buffer event = {0};

    buffer_printf(&event, "<event eventtype=\"%d\" eventresult=\"%d\"", type, result);
    if (result == EVENT_RESULT_ERROR)
        buffer_printf(&event, " errorcode=\"%d\"", verdict->code);
    if (verdict)
        add_attribute(&event, "previousversion", verdict->previous_version ? verdict->previous_version : "0.0.0");
    buffer_printf(&event, "/>");
    if (exchange(s, buffer_string(&event), &reply, error) < 0)
        return -1;
    if (!streq(reply.app_status, "ok"))
        return fail_with_status(reply.app_status, error);
    return reply.has_event
               ? 0
               : error_advise(error, ERROR_TRANSFER, "check the server", "the server did not acknowledge the event");
}

/* The memo is the codebase and the names of the packages, each followed by a space. */
static void recall(const char *id, const char *memo, Order *ret) {
    _cleanup_free_ char *copy = xstrdup(strempty(memo));
    char *rest = copy;
    const char *codebase = strsep(&rest, " ");

    ret->kind = ORDER_INSTALL;
    ret->id = xstrdup(id);
    ret->memo = xstrdup(strempty(memo));
    while (!isempty(rest)) {
        _cleanup_free_ char *url = xasprintf("%s%s", codebase, strsep(&rest, " "));
        strv_add(&ret->urls, url);
    }
}

/* Operators type these in, so a space stands for itself. */
static void add_word(Buffer *memo, const char *text) {
    for (const char *p = text; *p; p++)
        buffer_printf(memo, (unsigned char) *p <= ' ' || (unsigned char) *p > '~' ? "%%%02X" : "%c",
                      (unsigned char) *p);
    buffer_printf(memo, " ");
}

/* An order has no name. A package that is edited after a failure counts as a new one. */
static void read_offer(OmahaReply *reply, Order *ret) {
    _cleanup_(buffer_done) Buffer memo = {0};

    add_word(&memo, strempty(reply->codebase));
    for (size_t i = 0; i < strv_length(reply->names); i++)
        add_word(&memo, reply->names[i]);
    buffer_printf(&reply->details, "%s\n%s", strempty(reply->version), buffer_string(&memo));

    bool fits = memo.size <= JOB_MEMO_MAX;
    recall(job_fingerprint(buffer_string(&reply->details)).s, fits ? buffer_string(&memo) : NULL, ret);
    if (!fits)
        error_advise(&ret->refusal, ERROR_GENERIC, "give it fewer files, or shorter names",
                     "the package's URL and file names are longer than the limit of %s", format_size(JOB_MEMO_MAX).s);
}

static bool means_wait(const char *status) {
    static char *const statuses[] = {"error-maxUpdatesPerPeriodLimitReached",
                                     "error-maxConcurrentUpdatesLimitReached",
                                     "error-maxTimedOutUpdatesLimitReached",
                                     "error-updatesDisabled",
                                     "error-noPackageFound",
                                     NULL};

    return strv_contains(statuses, status);
}

static int on_in_progress(Server *s, Order *ret, Error *error) {
    if (s->open_id) {
        recall(s->open_id, s->open_memo, ret);
        return 0;
    }
    /* The state directory was wiped. Only a result frees the device, and nothing shows that it was a success. */
    log_warning("The server waits for the result of an update that this device does not remember.");
    ret->kind = ORDER_WAIT;
    return send_event(s, EVENT_COMPLETE, EVENT_RESULT_ERROR, &(Verdict){.code = ERROR_GENERIC}, error);
}

static int omaha_ask(Server *s, Order *ret, Error *error) {
    _cleanup_(omaha_reply_done) OmahaReply reply = {0};

    /* If our events were lost, Nebraska would take a check from the new version for a success. */
    if (s->open_id && s->on_trial) {
        ret->kind = ORDER_WAIT;
        return 0;
    }
    if (check_version(s->config, error) < 0 || exchange(s, "<updatecheck/>", &reply, error) < 0)
        return -1;
    if (streq(reply.app_status, "error-updateInProgressOnInstance"))
        return on_in_progress(s, ret, error);
    if (means_wait(reply.app_status)) {
        log_info("The server holds updates back: %s.", reply.app_status);
        ret->kind = ORDER_WAIT;
        return 0;
    }
    if (!streq(reply.app_status, "ok"))
        return fail_with_status(reply.app_status, error);
    if (streq(strempty(reply.check_status), "ok"))
        read_offer(&reply, ret);
    else if (!streq(strempty(reply.check_status), "noupdate"))
        return fail_with_status(reply.check_status ? reply.check_status : "without an update check", error);
    return 0;
}

/* An event holds no text, so a hold shows only as the state in which the device stays. */
static int omaha_report(Server *s, const Report *report, Error *error) {
    static const int events[] = {
        [STEP_DOWNLOADING] = EVENT_DOWNLOADING, [STEP_DOWNLOADED] = EVENT_DOWNLOADED, [STEP_STAGED] = EVENT_DOWNLOADED,
        [STEP_SWITCHED] = EVENT_INSTALLED,      [STEP_ON_TRIAL] = EVENT_INSTALLED,
    };
    Omaha *o = s->userdata;
    int event = events[report->step];

    if (event == 0 || event == o->last_event)
        return 0;
    if (send_event(s, event, EVENT_RESULT_OK, NULL, error) < 0)
        return -1;
    o->last_event = event;
    return 0;
}

static int omaha_conclude(Server *s, const Verdict *verdict, Error *error) {
    ((Omaha *) s->userdata)->last_event = 0;
    return send_event(s, EVENT_COMPLETE,
                      verdict->outcome == OUTCOME_SUCCESS ? EVENT_RESULT_REBOOTED : EVENT_RESULT_ERROR, verdict, error);
}

const Protocol protocol_omaha = {
    .name = "omaha",
    .interval_usec = USEC_PER_SEC * 45 * 60,
    .repeats_failures = true,
    .only_newer = true,
    .check = omaha_check,
    .open = omaha_open,
    .close = omaha_close,
    .ask = omaha_ask,
    .report = omaha_report,
    .conclude = omaha_conclude,
};
