#include "fleet/hawkbit-reply.h"

#include <ctype.h>
#include <json.h>
#include <stdio.h>

#include "fetch/url.h"

#define ADVICE "check that URL= names hawkBit's device API"

DEFINE_CLEANUP(json_object *, json_object_put);
DEFINE_CLEANUP(json_tokener *, json_tokener_free);

/* NULL unless the reply is one object. */
static json_object *parse(const Buffer *reply) {
    _cleanup_(json_tokener_freep) json_tokener *tokener = json_tokener_new();

    if (!tokener || reply->size == 0 || reply->size > INT32_MAX)
        return NULL;
    json_tokener_set_flags(tokener, JSON_TOKENER_STRICT);

    _cleanup_(json_object_putp) json_object *root =
        json_tokener_parse_ex(tokener, buffer_string(reply), (int) reply->size);
    return json_object_is_type(root, json_type_object) ? TAKE_PTR(root) : NULL;
}

/* NULL if the object is, or has no such member of that type. */
static json_object *member(json_object *object, const char *name, json_type type) {
    json_object *value = NULL;

    return json_object_object_get_ex(object, name, &value) && json_object_is_type(value, type) ? value : NULL;
}

static bool has(json_object *object, const char *name) {
    return json_object_object_get(object, name) != NULL;
}

static const char *string(json_object *object, const char *name) {
    json_object *value = member(object, name, json_type_string);
    const char *text = json_object_get_string(value);

    return text && strlen(text) == (size_t) json_object_get_string_len(value) ? text : NULL;
}

static size_t length(json_object *array) {
    return array ? json_object_array_length(array) : 0;
}

static int fail_on(const char *what, Error *error) {
    return error_advise(error, ERROR_TRANSFER, ADVICE, "the server's reply has no valid %s", what);
}

bool hawkbit_is_id(const char *text) {
    uint64_t number;

    return text && isdigit((unsigned char) *text) && (*text != '0' || !text[1]) && parse_u64(text, &number) &&
           number <= INT64_MAX;
}

static int read_id(json_object *object, const char *name, char **ret, Error *error) {
    const char *id = string(object, name);

    if (!hawkbit_is_id(id))
        return fail_on(name, error);
    *ret = xstrdup(id);
    return 0;
}

/* Takes a number and the mark after it, if that is what *text starts with. A fraction is dropped. */
static bool take(const char **text, char mark, uint64_t unit, uint64_t *seconds) {
    size_t digits = strspn(*text, "0123456789");
    const char *end = *text + digits;

    if (*end == '.')
        end += 1 + strspn(end + 1, "0123456789");
    if (digits == 0 || digits > 8 || *end != mark)
        return false;
    *seconds += unit * strtoull(*text, NULL, 10);
    *text = end + (mark != 0);
    return true;
}

/* HH:MM:SS, or from a day up ISO 8601, as P2D or PT36H. 0 for anything else. */
static uint64_t parse_sleep(const char *text) {
    uint64_t seconds = 0;

    if (*text != 'P')
        return take(&text, ':', 3600, &seconds) && take(&text, ':', 60, &seconds) && take(&text, 0, 1, &seconds)
                   ? seconds
                   : 0;
    text++;
    take(&text, 'D', 86400, &seconds);
    if (*text == 'T') {
        text++;
        take(&text, 'H', 3600, &seconds);
        take(&text, 'M', 60, &seconds);
        take(&text, 'S', 1, &seconds);
    }
    return *text ? 0 : seconds;
}

bool hawkbit_is_link(const char *url) {
    Error ignored;

    return url_is_http(url) && text_is_printable(url) && url_check(url, &ignored) == 0;
}

static const char *href(json_object *links, const char *name) {
    const char *url = string(member(links, name, json_type_object), "href");

    return hawkbit_is_link(url) ? url : NULL;
}

int hawkbit_read_base(const Buffer *reply, HawkbitBase *ret, Error *error) {
    static const char *const names[N_LINKS] = {"cancelAction", "confirmationBase", "deploymentBase", "configData"};
    _cleanup_(json_object_putp) json_object *root = parse(reply);
    json_object *config = member(root, "config", json_type_object), *links = member(root, "_links", json_type_object);

    /* To take any other reply for "nothing to do" would undo an update. */
    if (!links && (!config || has(root, "_links")))
        return fail_on(root ? "config or _links" : "JSON", error);

    uint64_t seconds = parse_sleep(strempty(string(member(config, "polling", json_type_object), "sleep")));
    ret->sleep_usec = seconds * USEC_PER_SEC;
    for (size_t i = 0; i < N_LINKS; i++) {
        set_string(&ret->links[i], href(links, names[i]));
        if (!ret->links[i] && has(links, names[i]))
            return fail_on(names[i], error);
    }
    return 0;
}

static json_object *artifacts_of(json_object *chunk) {
    return member(chunk, "artifacts", json_type_array);
}

/* The one software module with artifacts. Success with a second one left out would be a lie. */
static json_object *find_chunk(json_object *chunks, Error *refusal) {
    json_object *found = NULL;

    for (size_t i = 0; i < length(chunks); i++) {
        json_object *chunk = json_object_array_get_idx(chunks, i);

        if (length(artifacts_of(chunk)) == 0)
            continue;
        if (found) {
            json_object *other = streq(strempty(string(found, "part")), "os") ? chunk : found;

            error_advise(refusal, ERROR_INCOMPATIBLE, "assign a distribution set with one software module",
                         "the software module '%.100s' of type '%.60s' cannot be installed beside the system",
                         strempty(string(other, "name")), strempty(string(other, "part")));
            return NULL;
        }
        found = chunk;
    }
    if (!found)
        error_advise(refusal, ERROR_INCOMPATIBLE, "upload a payload to its software module",
                     "the distribution set has no artifact");
    return found;
}

static int read_artifacts(json_object *artifacts, HawkbitAction *ret, Error *refusal) {
    if (length(artifacts) > HAWKBIT_ARTIFACTS_MAX)
        return error_advise(refusal, ERROR_INCOMPATIBLE, "remove the oldest deltas",
                            "the software module has more than %d artifacts", HAWKBIT_ARTIFACTS_MAX);

    for (size_t i = 0; i < length(artifacts); i++) {
        json_object *artifact = json_object_array_get_idx(artifacts, i);
        json_object *links = member(artifact, "_links", json_type_object);
        const char *url = href(links, has(links, "download") ? "download" : "download-http");
        int64_t size = json_object_get_int64(member(artifact, "size", json_type_int));

        if (!url)
            return error_advise(refusal, ERROR_TRANSFER, "check the server's settings for artifact URLs",
                                "the artifact '%.100s' has no HTTP link", strempty(string(artifact, "filename")));
        strv_add(&ret->order.urls, url);
        ret->size = MAX(ret->size, (uint64_t) MAX(size, 0));
    }
    return 0;
}

/* Absent counts as forced. */
static const char *handling(json_object *deployment, const char *name) {
    const char *value = has(deployment, name) ? strempty(string(deployment, name)) : "forced";

    return streq(value, "forced") || streq(value, "attempt") || streq(value, "skip") ? value : NULL;
}

int hawkbit_read_action(const Buffer *reply, HawkbitLink link, HawkbitAction *ret, Error *error) {
    const char *name = link == LINK_CONFIRMATION ? "confirmation" : "deployment";
    _cleanup_(json_object_putp) json_object *root = parse(reply);
    json_object *deployment = member(root, name, json_type_object);
    json_object *chunks = member(deployment, "chunks", json_type_array);
    const char *download = handling(deployment, "download"), *update = handling(deployment, "update");
    Order *order = &ret->order;

    if (!chunks || !download || !update)
        return fail_on(root ? name : "JSON", error);
    if (read_id(root, "id", &order->id, error) < 0)
        return -1;

    ret->soft = streq(download, "attempt") || streq(update, "attempt");
    order->kind = streq(download, "skip")                ? ORDER_WAIT
                  : !streq(update, "skip")               ? ORDER_INSTALL
                  : has(deployment, "maintenanceWindow") ? ORDER_STAGE
                                                         : ORDER_DOWNLOAD;

    json_object *chunk = find_chunk(chunks, &order->refusal);
    if (chunk && read_artifacts(artifacts_of(chunk), ret, &order->refusal) == 0)
        ret->version = text_make_printable(xstrndup(strempty(string(chunk, "version")), HAWKBIT_VERSION_MAX));
    return 0;
}

int hawkbit_read_cancel(const Buffer *reply, Order *ret, char **ret_id, Error *error) {
    _cleanup_(json_object_putp) json_object *root = parse(reply);

    if (read_id(member(root, "cancelAction", json_type_object), "stopId", &ret->id, error) < 0)
        return -1;
    ret->kind = ORDER_CANCEL;
    *ret_id = xstrdup(hawkbit_is_id(string(root, "id")) ? string(root, "id") : ret->id);
    return 0;
}

void hawkbit_read_refusal(const Buffer *reply, Error *error) {
    _cleanup_(json_object_putp) json_object *root = parse(reply);
    const char *message = string(root, "message");
    size_t used = strlen(error->message);

    if (!isempty(message))
        snprintf(error->message + used, sizeof(error->message) - used, " (%.200s)", message);
    text_make_printable(error->message);
}

void hawkbit_base_done(HawkbitBase *b) {
    for (size_t i = 0; i < N_LINKS; i++)
        free(b->links[i]);
}

void hawkbit_action_done(HawkbitAction *a) {
    order_done(&a->order);
    free(a->version);
}
