/* Eclipse hawkBit's device API (DDI): which requests make up asking, reporting and concluding. */
#include "base/fileio.h"
#include "base/log.h"
#include "base/sha256.h"
#include "base/textfile.h"
#include "fetch/url.h"
#include "fleet/confined-reply.h"
#include "fleet/hawkbit-body.h"
#include "fleet/hawkbit-consent.h"
#include "fleet/identity.h"
#include "fleet/request.h"

#define TOKEN_SIZE_MAX (4 * KIB)

typedef struct Hawkbit {
    char *base;                /* the URL of this device */
    char *cancel_id, *stop_id; /* of the last cancel, and of the action that it stops */
} Hawkbit;

static int read_token(const Config *c, char **ret_authorization, Error *error) {
    const char *target = c->hawkbit.target_token_file, *path = target ? target : c->hawkbit.gateway_token_file;
    _cleanup_free_ char *text = NULL;

    if (target && c->hawkbit.gateway_token_file)
        return error_advise(error, ERROR_GENERIC, "keep one of them",
                            "[Hawkbit] has both TargetTokenFile= and GatewayTokenFile=");
    if (!path)
        return c->network.client_certificate
                   ? 0
                   : error_advise(error, ERROR_GENERIC,
                                  "set TargetTokenFile= or GatewayTokenFile=, or ClientCertificate= in [Network]",
                                  "[Hawkbit] has no credentials");
    if (text_read_file(path, TOKEN_SIZE_MAX, &text, error) < 0)
        return error_prefix(error, "the token of [Hawkbit]");

    const char *token = text_strip(text);
    if (!*token || strchr(token, ' ') || !text_is_printable(token))
        return error_advise(error, ERROR_GENERIC, "put the token alone in it", "%s does not hold one token", path);
    *ret_authorization = xasprintf("%sToken %s", target ? "Target" : "Gateway", token);
    return 0;
}

static int check_settings(const Config *c, char **ret_authorization, Error *error) {
    if (strpbrk(c->hawkbit.url, "?#") || strstr(c->hawkbit.url, "/controller/v1"))
        return error_advise(error, ERROR_GENERIC, "end it before the tenant, which Tenant= names",
                            "URL= in [Hawkbit] is more than the server's address");
    if (c->hawkbit.id && strpbrk(c->hawkbit.id, " \t/\\"))
        return error_advise(error, ERROR_GENERIC, "leave out spaces and slashes", "hawkBit would refuse Id=%.300s",
                            c->hawkbit.id);
    return hawkbit_check_attributes(c, error) < 0 ? -1 : read_token(c, ret_authorization, error);
}

static int hawkbit_check(const Config *config, Error *error) {
    _cleanup_free_ char *authorization = NULL;

    return check_settings(config, &authorization, error);
}

static int hawkbit_open(Server *s, Error *error) {
    const Config *c = s->config;
    Hawkbit *h = s->userdata = NEW(Hawkbit, 1);
    _cleanup_free_ char *name = NULL;

    if (check_settings(c, &s->authorization, error) < 0 || identity_name(c, c->hawkbit.id, &name, error) < 0)
        return -1;

    _cleanup_free_ char *tenant = url_escape(c->hawkbit.tenant ? c->hawkbit.tenant : "DEFAULT");
    _cleanup_free_ char *id = url_escape(name);
    h->base = xasprintf("%s%s%s/controller/v1/%s", s->url, s->url[strlen(s->url) - 1] == '/' ? "" : "/", tenant, id);
    return 0;
}

static void hawkbit_close(Server *s) {
    Hawkbit *h = s->userdata;

    free(h->base);
    free(h->cancel_id);
    free(h->stop_id);
}

static int exchange(const Server *s, Request request, Buffer *reply, Error *error) {
    /* The token would stay behind, and nobody else has a say over this device. */
    if (!url_same_origin(s->url, request.url)) {
        _cleanup_free_ char *origin = url_origin(request.url);

        return error_advise(error, ERROR_TRANSFER, "set URL= to that, or have hawkBit's proxy pass X-Forwarded-*",
                            "the server's links lead to %.200s, which is not its own address", strempty(origin));
    }
    request.accept = "application/hal+json, application/json";
    request.content_type = request.body ? "application/json" : NULL;
    if (request_send(s, &request, reply, error) == 0)
        return 0;
    if (error->http_status == 401)
        error->advice = "check Tenant=, Id= and the token, and that the tenant allows this kind of authentication";
    confined_read_refusal(s->config, reply, error);
    return -1;
}

static int submit(const Server *s, const char *method, const char *url, const char *body, Error *error) {
    _cleanup_(buffer_done) Buffer reply = {0};

    return exchange(s, (Request){.method = method, .url = url, .body = body}, &reply, error);
}

static int post_feedback(const Server *s, const char *resource, const char *id, const char *body, Error *error) {
    _cleanup_free_ char *url = xasprintf("%s/%s/%s/feedback", ((Hawkbit *) s->userdata)->base, resource, id);

    return submit(s, "POST", url, body, error);
}

/* Whether the action is closed, deleted or no longer in the state that the request was about. */
static bool is_gone(const Error *error) {
    return error->http_status == 404 || error->http_status == 410;
}

/* What the server was last told on a topic is noted, as a hash, so that it is not told again in every round. Losing a
 * note costs one request. */
static char *note_path(const Server *s, const char *topic) {
    return xasprintf("%s/hawkbit-%s", s->config->state_directory, topic);
}

static Label note_text(const Server *s, const char *news) {
    _cleanup_free_ char *whole = xasprintf("%s\n%s", ((Hawkbit *) s->userdata)->base, news);
    Digest digest = sha256_of(whole, strlen(whole));

    return format_hex(digest.bytes, 16);
}

/* news of NULL stands for any. */
static bool is_noted(const Server *s, const char *topic, const char *news) {
    _cleanup_free_ char *path = note_path(s, topic);
    _cleanup_(buffer_done) Buffer text = {0};
    Error ignored;

    return read_file(path, KIB, &text, &ignored) == 0 && (!news || streq(buffer_string(&text), note_text(s, news).s));
}

static void note(const Server *s, const char *topic, const char *news) {
    _cleanup_free_ char *path = note_path(s, topic);
    Label text = note_text(s, news);
    Error error;

    if (!is_noted(s, topic, news) && write_file_atomic(path, text.s, strlen(text.s), 0644, &error) < 0)
        log_warning("%s.", error.message);
}

/* For what no update should wait for. A refusal counts as told, since the same words would only be refused again. */
static void tell(const Server *s, const char *topic, const char *resource, const char *body) {
    _cleanup_free_ char *url = xasprintf("%s/%s", ((Hawkbit *) s->userdata)->base, resource);
    Error error = {0};
    int r = submit(s, "PUT", url, body, &error);

    if (r < 0)
        log_warning("hawkBit was not told %s: %s.", body, error.message);
    if (r == 0 || error.http_status == 400 || error.http_status == 405 || is_gone(&error))
        note(s, topic, body);
}

/* NULL if the running system has no name or version. */
static char *describe_installed(const Config *c) {
    const char *name = c->hawkbit.distribution_set ? c->hawkbit.distribution_set : c->compatible;

    return name && c->version ? hawkbit_write_installed(name, c->version) : NULL;
}

static void tell_news(const Server *s, const HawkbitBase *base) {
    char *const *links = base->links;
    bool settled = !streq(s->status->result, "on-trial") && !streq(s->status->result, "need-reboot");
    bool idle = !s->open_id && !links[LINK_CANCEL] && !links[LINK_CONFIRMATION] && !links[LINK_DEPLOYMENT];
    _cleanup_free_ char *installed = describe_installed(s->config);
    _cleanup_free_ char *attributes = hawkbit_write_attributes(s->config, s->status->booted);

    /* A version that came without an action. hawkBit ignores this while the device has one. */
    if (installed && settled && idle && !is_noted(s, "installed", installed))
        tell(s, "installed", "installedBase", installed);
    if (links[LINK_ATTRIBUTES] || (settled && !is_noted(s, "attributes", attributes)))
        tell(s, "attributes", "configData", attributes);
}

/* Returns 1 if the hooks agree to the action. Once they have, they are not asked about it again. */
static int find_consent(const Server *s, const HawkbitAction *action, Hold *ret) {
    int booted = slot_from_name(s->status->booted);

    *ret = (Hold){0};
    if (action->order.refusal.code != ERROR_NONE || is_noted(s, "consent", action->order.id))
        return 1;
    *ret = hawkbit_ask_consent(s->config, action->version, action->size, booted == SLOT_NONE ? booted : !booted);
    if (ret->answer != HOOK_GO)
        return 0;
    note(s, "consent", action->order.id);
    return 1;
}

/* Leaves the action open. The server hears of it once: a reason that changes with each round would fill the quota. */
static int hold_back(const Server *s, HawkbitLink link, const char *id, const Hold *hold, Error *error) {
    _cleanup_free_ char *news = xasprintf("%s %s %s", id, hook_answer_name(hold->answer), hold->hook);
    Error reason;

    hold_to_error(hold, &reason);
    log_info("Action %s waits: %s.", id, reason.message);
    if (is_noted(s, "hold", news))
        return 0;

    _cleanup_free_ char *text = error_sentence(&reason);
    _cleanup_free_ char *body = link == LINK_CONFIRMATION
                                    ? hawkbit_write_confirmation(false, (int) reason.code, text)
                                    : hawkbit_write_feedback(id, "scheduled", "none", (int) reason.code, text);
    if (post_feedback(s, link == LINK_CONFIRMATION ? "confirmationBase" : "deploymentBase", id, body, error) < 0)
        return -1;
    note(s, "hold", news);
    return 0;
}

/* Returns 1 after confirming. */
static int answer_confirmation(const Server *s, const Buffer *reply, Order *ret, Error *error) {
    _cleanup_(hawkbit_action_done) HawkbitAction action = {0};
    _cleanup_free_ char *body = hawkbit_write_confirmation(true, 0, NULL);
    Hold hold;

    if (confined_read_action(s->config, reply, LINK_CONFIRMATION, &action, error) < 0)
        return -1;
    /* Another action, even one that waits, means that ours was closed. */
    if (!streq(strempty(s->open_id), action.order.id))
        ret->kind = ORDER_NONE;
    if (!find_consent(s, &action, &hold))
        return hold_back(s, LINK_CONFIRMATION, action.order.id, &hold, error);
    return post_feedback(s, "confirmationBase", action.order.id, body, error) < 0 ? -1 : 1;
}

static int take_deployment(const Server *s, const Buffer *reply, Order *ret, Error *error) {
    _cleanup_(hawkbit_action_done) HawkbitAction action = {0};
    Hold hold;

    if (confined_read_action(s->config, reply, LINK_DEPLOYMENT, &action, error) < 0)
        return -1;
    if (action.soft && !streq(strempty(s->open_id), action.order.id) && !find_consent(s, &action, &hold)) {
        ret->kind = ORDER_NONE;
        if (hold.answer != HOOK_NO)
            return hold_back(s, LINK_DEPLOYMENT, action.order.id, &hold, error);
        hold_to_error(&hold, &action.order.refusal);
    }
    *ret = action.order;
    action.order = (Order){0};
    return 0;
}

static int take_cancel(const Server *s, const Buffer *reply, Order *ret, Error *error) {
    Hawkbit *h = s->userdata;

    free(TAKE_PTR(h->cancel_id));
    if (confined_read_cancel(s->config, reply, ret, &h->cancel_id, error) < 0)
        return -1;
    set_string(&h->stop_id, ret->id);
    return 0;
}

/* Returns 1 if the server has something else to say by now. */
static int follow(const Server *s, HawkbitLink link, const char *url, Order *ret, Error *error) {
    _cleanup_(buffer_done) Buffer reply = {0};
    int r = exchange(s, (Request){.url = url}, &reply, error);

    ret->kind = ORDER_WAIT;
    if (r == 0)
        r = link == LINK_CANCEL         ? take_cancel(s, &reply, ret, error)
            : link == LINK_CONFIRMATION ? answer_confirmation(s, &reply, ret, error)
                                        : take_deployment(s, &reply, ret, error);
    return r < 0 && is_gone(error) ? 1 : r;
}

static int poll_once(Server *s, Order *ret, Error *error) {
    _cleanup_(hawkbit_base_done) HawkbitBase base = {0};
    _cleanup_(buffer_done) Buffer reply = {0};

    if (exchange(s, (Request){.url = ((Hawkbit *) s->userdata)->base}, &reply, error) < 0 ||
        confined_read_base(s->config, &reply, &base, error) < 0)
        return -1;
    s->interval_usec = base.sleep_usec;
    s->cancelling |= base.links[LINK_CANCEL] != NULL;
    tell_news(s, &base);

    ret->kind = ORDER_NONE;
    for (HawkbitLink link = 0; link < LINK_ATTRIBUTES; link++)
        if (base.links[link])
            return follow(s, link, base.links[link], ret, error);
    return 0;
}

static int hawkbit_ask(Server *s, Order *ret, Error *error) {
    int r = poll_once(s, ret, error);

    return (r > 0 ? poll_once(s, ret, error) : r) < 0 ? -1 : 0;
}

static int hawkbit_report(Server *s, const Report *report, Error *error) {
    /* "downloaded" ends a download-only action, so it must wait until the update is verified. */
    const char *execution = report->held                       ? "scheduled"
                            : report->step == STEP_DOWNLOADING ? "download"
                            : report->step == STEP_STAGED      ? "downloaded"
                                                               : "proceeding";
    _cleanup_free_ char *body = hawkbit_write_feedback(report->id, execution, "none", 0, report->text);

    return post_feedback(s, "deploymentBase", report->id, body, error);
}

static int send_verdict(const Server *s, const Verdict *v, const char *text, Error *error) {
    static const struct {
        const char *execution, *finished;
        bool answers_cancel;
    } words[] = {
        [OUTCOME_SUCCESS] = {"closed", "success", false},     [OUTCOME_FAILURE] = {"closed", "failure", false},
        [OUTCOME_DOWNLOADED] = {"downloaded", "none", false}, [OUTCOME_CANCELLED] = {"closed", "success", true},
        [OUTCOME_TOO_LATE] = {"rejected", "none", true},
    };
    const Hawkbit *h = s->userdata;
    bool cancel = words[v->outcome].answers_cancel;
    const char *id = cancel && h->cancel_id && streq(h->stop_id, v->id) ? h->cancel_id : v->id;
    _cleanup_free_ char *body =
        hawkbit_write_feedback(id, words[v->outcome].execution, words[v->outcome].finished, v->code, text);

    if (post_feedback(s, cancel ? "cancelAction" : "deploymentBase", id, body, error) == 0)
        return 0;
    return is_gone(error) || (cancel && error->http_status == 405) ? 0 : -1;
}

static int hawkbit_conclude(Server *s, const Verdict *verdict, Error *error) {
    _cleanup_free_ char *installed = describe_installed(s->config);

    /* It was kept for another kind of server. */
    if (!hawkbit_is_id(verdict->id))
        return 0;
    /* Words that the server objects to must not cost the verdict. */
    if (send_verdict(s, verdict, verdict->text, error) < 0 &&
        (error->http_status != 400 || send_verdict(s, verdict, NULL, error) < 0))
        return -1;
    /* Neither version came offline, and to report the old one as if it had would hide the failure. */
    if (installed && (verdict->outcome == OUTCOME_SUCCESS ||
                      (verdict->outcome == OUTCOME_FAILURE && !is_noted(s, "installed", NULL))))
        note(s, "installed", installed);
    return 0;
}

const Protocol protocol_hawkbit = {
    .name = "hawkbit",
    .interval_usec = USEC_PER_SEC * 5 * 60,
    .check = hawkbit_check,
    .open = hawkbit_open,
    .close = hawkbit_close,
    .ask = hawkbit_ask,
    .report = hawkbit_report,
    .conclude = hawkbit_conclude,
};
