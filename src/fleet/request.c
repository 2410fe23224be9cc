#include "fleet/request.h"

#include "base/text.h"
#include "fetch/credentials.h"
#include "fetch/handover.h"
#include "fetch/http-error.h"
#include "fetch/http-options.h"
#include "fetch/url.h"
#include "net/call.h"
#include "net/parent.h"
#include "net/user.h"

DEFINE_CLEANUP(CURL *, curl_easy_cleanup);
DEFINE_CLEANUP(struct curl_slist *, curl_slist_free_all);

typedef struct Reply {
    Buffer *body;
    size_t size; /* with the headers, which curl keeps too */
} Reply;

static size_t on_header(_unused_ char *data, _unused_ size_t one, size_t size, void *userdata) {
    Reply *reply = userdata;

    reply->size += size;
    return reply->size > REPLY_SIZE_MAX ? CURL_WRITEFUNC_ERROR : size;
}

static size_t on_data(char *data, size_t one, size_t size, void *userdata) {
    if (on_header(data, one, size, userdata) != size)
        return CURL_WRITEFUNC_ERROR;
    buffer_append(((Reply *) userdata)->body, data, size);
    return size;
}

static struct curl_slist *add_header(struct curl_slist *headers, const char *name, const char *value) {
    _cleanup_free_ char *line = value ? xasprintf("%s: %s", name, value) : NULL;

    return line ? curl_slist_append(headers, line) : headers;
}

static int explain(CURL *easy, CURLcode result, const char *detail, const char *url, const FetchOptions *options,
                   Error *error) {
    _cleanup_free_ char *name = http_describe(easy, url, options);
    long status = 0;

    curl_easy_getinfo(easy, CURLINFO_RESPONSE_CODE, &status);
    if (result == CURLE_WRITE_ERROR)
        return error_advise(error, ERROR_TRANSFER, "check the URL and the server",
                            "the reply of %s is larger than the limit of %s", name, format_size(REPLY_SIZE_MAX).s);
    if (result == CURLE_OPERATION_TIMEDOUT && status != 0)
        return error_advise(error, ERROR_TRANSFER, "check the network and the server", "the reply of %s takes too long",
                            name);
    if (result == CURLE_OK && status / 100 == 2)
        return 0;
    if (result == CURLE_OK)
        http_explain_status(status, name, false, error);
    else
        http_explain_result(easy, result, detail, url, options, error);
    return -1;
}

static uint64_t timeout_msec(const Config *c) {
    return MIN(c->network.connect_timeout / USEC_PER_MSEC + c->network.stall_timeout / USEC_PER_MSEC + 1,
               (uint64_t) INT32_MAX);
}

static int perform(const FetchOptions *options, const Request *request, Buffer *reply, Error *error) {
    _cleanup_(curl_slist_free_allp) struct curl_slist *headers = NULL;
    Reply counted = {.body = reply};
    char detail[CURL_ERROR_SIZE] = "";

    _cleanup_(curl_easy_cleanupp) CURL *easy = curl_easy_init();
    if (!easy)
        return error_set(error, ERROR_TRANSFER, "cannot set up libcurl");
    headers = http_apply_options(easy, request->url, options);
    headers = add_header(add_header(headers, "Accept", request->accept), "Content-Type", request->content_type);
    curl_easy_setopt(easy, CURLOPT_HTTPHEADER, headers);
    curl_easy_setopt(easy, CURLOPT_TIMEOUT_MS, (long) timeout_msec(options->config));
    curl_easy_setopt(easy, CURLOPT_ERRORBUFFER, detail);
    curl_easy_setopt(easy, CURLOPT_WRITEFUNCTION, on_data);
    curl_easy_setopt(easy, CURLOPT_WRITEDATA, &counted);
    curl_easy_setopt(easy, CURLOPT_HEADERFUNCTION, on_header);
    curl_easy_setopt(easy, CURLOPT_HEADERDATA, &counted);
    if (request->method) {
        curl_easy_setopt(easy, CURLOPT_POSTFIELDS, request->body);
        curl_easy_setopt(easy, CURLOPT_CUSTOMREQUEST, request->method);
        /* Otherwise the body is dropped, and the 200 that follows would pass for its acceptance. */
        curl_easy_setopt(easy, CURLOPT_POSTREDIR, (long) CURL_REDIR_POST_ALL);
    }
    return explain(easy, curl_easy_perform(easy), detail, request->url, options, error);
}

void request_run(Message *setup) {
    _cleanup_(buffer_done) Buffer reply = {0}, result = {0};
    FetchOptions options = handover_take(setup);
    Request request;
    Error error;

    request.method = take_string(setup, PARENT_STRING_MAX);
    request.url = take_string(setup, PARENT_STRING_MAX);
    request.accept = take_string(setup, PARENT_STRING_MAX);
    request.content_type = take_string(setup, PARENT_STRING_MAX);
    request.body = take_string(setup, PARENT_STRING_MAX);
    put_error(&result, perform(&options, &request, &reply, &error) < 0 ? &error : NULL);
    put_bytes(&result, reply.data, reply.size);
    parent_send(MESSAGE_RESULT, &result);
}

typedef struct Errand {
    Credentials credentials;
    Buffer *reply;
    Error error;
} Errand;

static bool errand_on_result(void *userdata, Message *m) {
    Errand *e = userdata;
    size_t size;

    take_error(m, NULL, &e->error);

    const uint8_t *body = take_bytes(m, REPLY_SIZE_MAX, &size);
    if (!message_end(m))
        return false;
    buffer_append(e->reply, body, size);
    return true;
}

static bool errand_on_question(void *userdata, NetChild *child, Message *m) {
    return credentials_answer(&((Errand *) userdata)->credentials, child, m);
}

static int perform_in_child(const FetchOptions *options, const Request *request, Buffer *reply, Error *error) {
    _cleanup_(buffer_done) Buffer setup = {0};
    const Config *c = options->config;
    Errand e = {.credentials = {.config = c, .needed = url_is_https(request->url)}, .reply = reply};
    const NetCall call = {c, NET_REQUEST, timeout_msec(c) * USEC_PER_MSEC, errand_on_result, errand_on_question, &e};

    handover_put(&setup, options);
    put_string(&setup, request->method);
    put_string(&setup, request->url);
    put_string(&setup, request->accept);
    put_string(&setup, request->content_type);
    put_string(&setup, request->body);

    int r = net_call(&call, &setup, error);
    credentials_done(&e.credentials);
    if (r < 0 || e.error.code == ERROR_NONE)
        return r;
    *error = e.error;
    return -1;
}

int request_send(const Server *s, const Request *request, Buffer *reply, Error *error) {
    const Config *c = s->config;
    const FetchOptions options = {
        .config = c, .authorization = server_authorization_for(s, request->url), .proxy = c->network.proxy};

    if (!url_is_http(request->url) || url_check(request->url, error) < 0)
        return error_advise(error, ERROR_TRANSFER, "mend the server", "the server's link is not an HTTP URL");
    return (net_user_name(c) ? perform_in_child : perform)(&options, request, reply, error);
}
