#include "fleet/confined-reply.h"

#include <bsd/string.h>

#include "build-config.h"
#include "fleet/request.h"
#include "net/call.h"
#include "net/parent.h"
#include "net/user.h"

#define PARSE_USEC (10 * USEC_PER_SEC)

typedef enum ReplyKind {
    REPLY_BASE,
    REPLY_CONFIRMATION,
    REPLY_DEPLOYMENT,
    REPLY_CANCEL,
    REPLY_REFUSAL,
    REPLY_OMAHA,
} ReplyKind;

/* A result is an error, or none and the reader's fields. */
typedef struct Reading {
    void (*take)(Message *m, void *ret);
    void *ret;
    Error error;
} Reading;

static bool reading_on_result(void *userdata, Message *m) {
    Reading *r = userdata;

    if (!take_error(m, NULL, &r->error))
        r->take(m, r->ret);
    /* That would pass for the server's word that an order is gone. */
    r->error.http_status = 0;
    return message_end(m);
}

_unused_ static int read_in_child(const Config *config, ReplyKind kind, const Buffer *reply,
                                  void (*take)(Message *m, void *ret), void *ret, Error *error) {
    _cleanup_(buffer_done) Buffer setup = {0};
    Reading r = {.take = take, .ret = ret};

    put_number(&setup, kind);
    put_bytes(&setup, reply->data, reply->size);
    put_string(&setup, config->omaha.app_id);
    if (net_call(&(NetCall){config, NET_PARSE, PARSE_USEC, reading_on_result, NULL, &r}, &setup, error) < 0)
        return -1;
    if (r.error.code == ERROR_NONE)
        return 0;
    *error = r.error;
    return -1;
}

_unused_ static char *take_copy(Message *m) {
    const char *text = take_string(m, MESSAGE_SIZE_MAX);

    return text ? xstrdup(text) : NULL;
}

#if HAVE_JSON_C
static char *take_id(Message *m) {
    char *id = take_copy(m);

    m->bad |= !hawkbit_is_id(id);
    return id;
}

static void take_base(Message *m, void *ret) {
    HawkbitBase *base = ret;

    base->sleep_usec = take_number(m, UINT64_MAX);
    for (size_t i = 0; i < N_LINKS; i++) {
        base->links[i] = take_copy(m);
        m->bad |= base->links[i] && !hawkbit_is_link(base->links[i]);
    }
}

static void take_action(Message *m, void *ret) {
    HawkbitAction *action = ret;
    Order *order = &action->order;

    order->kind = (OrderKind) take_number(m, ORDER_DOWNLOAD);
    order->id = take_id(m);
    order->urls = take_strings(m, HAWKBIT_ARTIFACTS_MAX, REPLY_SIZE_MAX);
    bool refused = take_error(m, (ErrorCode[]){ERROR_INCOMPATIBLE, ERROR_NONE}, &order->refusal);
    action->soft = take_number(m, 1);
    action->size = take_number(m, INT64_MAX);
    action->version = take_copy(m);

    m->bad |= order->kind == ORDER_NONE || (!refused && (!order->urls || !action->version));
    m->bad |= action->version && (strlen(action->version) > HAWKBIT_VERSION_MAX || !text_is_printable(action->version));
    for (char **url = order->urls; url && *url; url++)
        m->bad |= !hawkbit_is_link(*url);
}

static void take_cancel(Message *m, void *ret) {
    char **ids = ret;

    ids[0] = take_id(m);
    ids[1] = take_id(m);
}

static void take_refusal(Message *m, void *ret) {
    Error *error = ret;
    size_t used = strlen(error->message);

    strlcpy(error->message + used, strempty(take_string(m, sizeof(error->message))), sizeof(error->message) - used);
    text_make_printable(error->message);
}

int confined_read_base(const Config *config, const Buffer *reply, HawkbitBase *ret, Error *error) {
    return net_user_name(config) ? read_in_child(config, REPLY_BASE, reply, take_base, ret, error)
                                 : hawkbit_read_base(reply, ret, error);
}

int confined_read_action(const Config *config, const Buffer *reply, HawkbitLink link, HawkbitAction *ret,
                         Error *error) {
    ReplyKind kind = link == LINK_CONFIRMATION ? REPLY_CONFIRMATION : REPLY_DEPLOYMENT;

    return net_user_name(config) ? read_in_child(config, kind, reply, take_action, ret, error)
                                 : hawkbit_read_action(reply, link, ret, error);
}

int confined_read_cancel(const Config *config, const Buffer *reply, Order *ret, char **ret_id, Error *error) {
    char *ids[2] = {0};

    if (!net_user_name(config))
        return hawkbit_read_cancel(reply, ret, ret_id, error);
    if (read_in_child(config, REPLY_CANCEL, reply, take_cancel, ids, error) < 0) {
        free(ids[0]);
        free(ids[1]);
        return -1;
    }
    ret->kind = ORDER_CANCEL;
    ret->id = ids[0];
    *ret_id = ids[1];
    return 0;
}

void confined_read_refusal(const Config *config, const Buffer *reply, Error *error) {
    Error ignored;

    if (!net_user_name(config))
        hawkbit_read_refusal(reply, error);
    else if (reply->size > 0)
        read_in_child(config, REPLY_REFUSAL, reply, take_refusal, error, &ignored);
}

static int put_base(const Buffer *reply, Buffer *out, Error *error) {
    _cleanup_(hawkbit_base_done) HawkbitBase base = {0};
    int r = hawkbit_read_base(reply, &base, error);

    put_number(out, base.sleep_usec);
    for (size_t i = 0; i < N_LINKS; i++)
        put_string(out, base.links[i]);
    return r;
}

static int put_action(const Buffer *reply, HawkbitLink link, Buffer *out, Error *error) {
    _cleanup_(hawkbit_action_done) HawkbitAction action = {0};
    int r = hawkbit_read_action(reply, link, &action, error);

    put_number(out, action.order.kind);
    put_string(out, action.order.id);
    put_strings(out, action.order.urls);
    put_error(out, &action.order.refusal);
    put_number(out, action.soft);
    put_number(out, action.size);
    put_string(out, action.version);
    return r;
}

static int put_cancel(const Buffer *reply, Buffer *out, Error *error) {
    _cleanup_(order_done) Order order = {0};
    _cleanup_free_ char *id = NULL;
    int r = hawkbit_read_cancel(reply, &order, &id, error);

    put_string(out, order.id);
    put_string(out, id);
    return r;
}

static int put_refusal(const Buffer *reply, Buffer *out) {
    Error words = {0};

    hawkbit_read_refusal(reply, &words);
    put_string(out, words.message);
    return 0;
}
#endif

#if HAVE_EXPAT
static void take_omaha(Message *m, void *ret) {
    OmahaReply *reply = ret;

    reply->app_status = take_copy(m);
    reply->check_status = take_copy(m);
    reply->has_event = take_number(m, 1);
    reply->codebase = take_copy(m);
    reply->version = take_copy(m);
    reply->names = take_strings(m, OMAHA_PACKAGES_MAX, MESSAGE_SIZE_MAX);
    buffer_printf(&reply->details, "%s", strempty(take_string(m, MESSAGE_SIZE_MAX)));
    m->bad |= !reply->app_status;
}

int confined_read_omaha(const Config *config, const Buffer *reply, OmahaReply *ret, Error *error) {
    return net_user_name(config) ? read_in_child(config, REPLY_OMAHA, reply, take_omaha, ret, error)
                                 : omaha_reply_parse(reply, config->omaha.app_id, ret, error);
}

static int put_omaha(const Buffer *xml, const char *app_id, Buffer *out, Error *error) {
    _cleanup_(omaha_reply_done) OmahaReply reply = {0};
    int r = omaha_reply_parse(xml, app_id, &reply, error);

    put_string(out, reply.app_status);
    put_string(out, reply.check_status);
    put_number(out, reply.has_event);
    put_string(out, reply.codebase);
    put_string(out, reply.version);
    put_strings(out, reply.names);
    put_string(out, buffer_string(&reply.details));
    return r;
}
#endif

static int put_reply(ReplyKind kind, _unused_ const Buffer *reply, _unused_ const char *app_id, _unused_ Buffer *out,
                     Error *error) {
    switch (kind) {
#if HAVE_JSON_C
    case REPLY_BASE:
        return put_base(reply, out, error);
    case REPLY_CONFIRMATION:
        return put_action(reply, LINK_CONFIRMATION, out, error);
    case REPLY_DEPLOYMENT:
        return put_action(reply, LINK_DEPLOYMENT, out, error);
    case REPLY_CANCEL:
        return put_cancel(reply, out, error);
    case REPLY_REFUSAL:
        return put_refusal(reply, out);
#endif
#if HAVE_EXPAT
    case REPLY_OMAHA:
        return put_omaha(reply, app_id, out, error);
#endif
    default:
        return error_set(error, ERROR_TRANSFER, "this build of " NET_PROGRAM " cannot read the server's reply");
    }
}

void confined_reply_run(Message *setup) {
    _cleanup_(buffer_done) Buffer reply = {0}, result = {0};
    ReplyKind kind = (ReplyKind) take_number(setup, REPLY_OMAHA);
    size_t size;
    const uint8_t *data = take_bytes(setup, SIZE_MAX, &size);
    Error error;

    buffer_append(&reply, data, size);
    put_error(&result, NULL);
    if (put_reply(kind, &reply, take_string(setup, PARENT_STRING_MAX), &result, &error) < 0) {
        buffer_truncate(&result, 0);
        put_error(&result, &error);
    }
    parent_send(MESSAGE_RESULT, &result);
}
