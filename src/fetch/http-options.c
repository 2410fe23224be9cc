#include "fetch/http-options.h"

#include "base/text.h"
#include "build-config.h"
#include "fetch/tls.h"
#include "fetch/url.h"

#define RECEIVE_BUFFER (256L * 1024)

static struct curl_slist *apply_origin_options(CURL *easy, const char *url, const FetchOptions *o) {
    curl_easy_setopt(easy, CURLOPT_FOLLOWLOCATION, 1L);
    curl_easy_setopt(easy, CURLOPT_MAXREDIRS, HTTP_REDIRECTS_MAX);
    curl_easy_setopt(easy, CURLOPT_REDIR_PROTOCOLS_STR, url_is_https(url) ? "https" : "http,https");
    if (o->user_agent)
        curl_easy_setopt(easy, CURLOPT_USERAGENT, o->user_agent);
    if (o->proxy)
        curl_easy_setopt(easy, CURLOPT_PROXY, o->proxy);
    tls_apply_client_certificate(easy, o->config);
    tls_keep_server_certificate(easy);
    if (!o->authorization)
        return NULL;

    /* curl withholds a header of this name once a redirect changes the scheme, host or port. */
    _cleanup_free_ char *line = xasprintf("Authorization: %s", o->authorization);
    return curl_slist_append(NULL, line);
}

static int curl_on_socket(void *userdata, _unused_ curl_socket_t fd, _unused_ curlsocktype purpose) {
    const FetchOptions *o = userdata;

    o->on_connecting(o->userdata);
    return CURL_SOCKOPT_OK;
}

struct curl_slist *http_apply_options(CURL *easy, const char *url, const FetchOptions *o) {
    const Config *c = o->config;
    uint64_t timeout = o->peer_header ? c->sharing.peer_timeout : c->network.connect_timeout;
    struct curl_slist *headers;

    curl_easy_setopt(easy, CURLOPT_URL, url);
    curl_easy_setopt(easy, CURLOPT_PROTOCOLS_STR, "http,https");
    curl_easy_setopt(easy, CURLOPT_USERAGENT, "update-engine/" PROJECT_VERSION);
    curl_easy_setopt(easy, CURLOPT_NOSIGNAL, 1L);
    curl_easy_setopt(easy, CURLOPT_BUFFERSIZE, RECEIVE_BUFFER);
    curl_easy_setopt(easy, CURLOPT_CONNECTTIMEOUT_MS, (long) MIN(DIV_ROUND_UP(timeout, USEC_PER_MSEC), INT32_MAX));
    /* A paused HTTP/2 stream goes on filling curl's memory, by up to 32 MiB. One stream gains nothing from it. */
    curl_easy_setopt(easy, CURLOPT_HTTP_VERSION, (long) CURL_HTTP_VERSION_1_1);
    /* Otherwise removing a transfer waits, on the loop, for its DNS lookup. */
    curl_easy_setopt(easy, CURLOPT_QUICK_EXIT, 1L);
    tls_apply_authorities(easy, c);
    if (o->on_connecting) {
        curl_easy_setopt(easy, CURLOPT_SOCKOPTFUNCTION, curl_on_socket);
        curl_easy_setopt(easy, CURLOPT_SOCKOPTDATA, o);
    }

    if (o->peer_header) {
        curl_easy_setopt(easy, CURLOPT_PROXY, "");
        headers = curl_slist_append(NULL, o->peer_header);
    } else
        headers = apply_origin_options(easy, url, o);
    /* Without it, any encoding counts as welcome. Ranges of a compressed stream are of no use. */
    headers = curl_slist_append(headers, "Accept-Encoding: identity");
    curl_easy_setopt(easy, CURLOPT_HTTPHEADER, headers);
    return headers;
}
