#include "fetch/http-options.h"

#include <gnutls/gnutls.h>
#include <strings.h>

#include "base/sha256.h"
#include "base/text.h"
#include "build-config.h"

#define RECEIVE_BUFFER (256L * 1024)
#define REDIRECTS_MAX 10L

static struct curl_slist *apply_origin_options(CURL *easy, const char *url, const FetchOptions *o) {
    const Config *c = o->config;

    curl_easy_setopt(easy, CURLOPT_FOLLOWLOCATION, 1L);
    curl_easy_setopt(easy, CURLOPT_MAXREDIRS, REDIRECTS_MAX);
    curl_easy_setopt(easy, CURLOPT_REDIR_PROTOCOLS_STR, strncasecmp(url, "https:", 6) == 0 ? "https" : "http,https");
    if (o->user_agent)
        curl_easy_setopt(easy, CURLOPT_USERAGENT, o->user_agent);
    if (o->proxy)
        curl_easy_setopt(easy, CURLOPT_PROXY, o->proxy);
    if (c->network.client_certificate) {
        curl_easy_setopt(easy, CURLOPT_SSLCERT, c->network.client_certificate);
        curl_easy_setopt(easy, CURLOPT_SSLKEY, c->network.client_key);
    }
    if (!o->authorization)
        return NULL;

    /* curl withholds a header of this name once a redirect changes the scheme, host or port. */
    _cleanup_free_ char *line = xasprintf("Authorization: %s", o->authorization);
    return curl_slist_append(NULL, line);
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
    if (c->network.ca_bundle) {
        curl_easy_setopt(easy, CURLOPT_CAINFO, c->network.ca_bundle);
        curl_easy_setopt(easy, CURLOPT_CAPATH, NULL);
    }

    if (o->peer_header) {
        curl_easy_setopt(easy, CURLOPT_PROXY, "");
        headers = curl_slist_append(NULL, o->peer_header);
    } else
        headers = apply_origin_options(easy, url, o);
    curl_easy_setopt(easy, CURLOPT_HTTPHEADER, headers);
    return headers;
}

char *http_server_fingerprint(CURL *easy) {
    struct curl_tlssessioninfo *tls = NULL;
    unsigned count = 0;

    if (curl_easy_getinfo(easy, CURLINFO_TLS_SSL_PTR, &tls) != CURLE_OK || tls->backend != CURLSSLBACKEND_GNUTLS ||
        !tls->internals)
        return NULL;

    const gnutls_datum_t *chain = gnutls_certificate_get_peers(tls->internals, &count);
    if (!chain || count == 0)
        return NULL;

    Digest digest = sha256_of(chain[0].data, chain[0].size);
    return xstrdup(DIGEST_HEX(digest));
}
