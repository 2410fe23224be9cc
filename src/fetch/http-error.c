#include "fetch/http-error.h"

#include <errno.h>
#include <strings.h>

#include "base/text.h"
#include "fetch/proxy.h"
#include "fetch/tls.h"
#include "fetch/url.h"

/* The two hosts that a request may have failed at. */
typedef struct Route {
    char *server;
    char *proxy; /* or NULL */
} Route;

static void route_done(Route *r) {
    free(r->server);
    free(r->proxy);
}

static Route find_route(CURL *easy, const char *url, const FetchOptions *o) {
    const char *last = NULL;

    curl_easy_getinfo(easy, CURLINFO_EFFECTIVE_URL, &last);
    if (!url_is_http(last))
        last = url;

    _cleanup_free_ char *asked = url_redact(url);
    _cleanup_free_ char *reached = url_redact(last);
    return (Route){xasprintf("%s%s", reached, strcasecmp(asked, reached) == 0 ? "" : " (the target of a redirect)"),
                   o->peer_header ? NULL : proxy_name_for(last, o->proxy)};
}

char *http_describe(CURL *easy, const char *url, const FetchOptions *options) {
    _cleanup_(route_done) Route r = find_route(easy, url, options);

    return r.proxy ? xasprintf("%s through the proxy %.200s", r.server, r.proxy) : TAKE_PTR(r.server);
}

bool http_explain_status(long status, const char *name, bool worked_before, Error *error) {
    const char *what = "answered", *advice = "check the URL and the server";
    bool transient = http_status_is_transient((int) status);

    if ((status == 401 || status == 403) && worked_before) {
        what = "has expired or is no longer allowed:";
        advice = "apply the payload again with a fresh URL or token to resume";
    } else if (status == 401 || status == 403) {
        what = "is not allowed:";
        advice = "check the credentials, or get a fresh URL if it has expired";
    } else if (status == 404 || status == 410) {
        what = "was not found:";
        advice = "check the URL";
    } else if (status == 407)
        advice = "check the proxy's credentials";
    else if (status == 511)
        advice = "sign in to the network, then retry to resume";
    else if (transient)
        advice = "retry later to resume";
    error_advise(error, ERROR_TRANSFER, advice, "%s %s HTTP %ld", name, what, status);
    /* The proxy's refusal says nothing about the file. */
    error->http_status = status == 407 ? 0 : (int) status;
    return transient;
}

static void explain_certificate(CURL *easy, const char *detail, const char *name, Error *error) {
    TlsValidity validity = tls_validity(easy);
    time_t now = time(NULL);

    if (now < CLOCK_PLAUSIBLE || validity == TLS_NOT_YET_VALID)
        error_advise(error, ERROR_TRANSFER, "set the clock, then retry",
                     "the TLS certificate of %s is not valid yet by this device's clock, which says %s", name,
                     format_date(now).s);
    else if (validity == TLS_EXPIRED)
        error_advise(error, ERROR_TRANSFER, "set the clock or renew the certificate",
                     "the TLS certificate of %s has expired by this device's clock, which says %s", name,
                     format_date(now).s);
    else
        error_advise(error, ERROR_TRANSFER,
                     "check the host name and CABundle=", "the TLS certificate of %s is not trusted (%s)", name,
                     detail);
}

/* Fails if the proxy is to blame, and then tells in *ret_transient whether trying again may help. */
static int check_proxy(CURL *easy, CURLcode result, const Route *route, bool *ret_transient, Error *error) {
    static const char advice[] = "check the proxy and its setting, then retry to resume";
    _cleanup_free_ char *name = xasprintf("the proxy %.200s", route->proxy ? route->proxy : "of this request");
    long errnum = 0, status = 0;

    curl_easy_getinfo(easy, CURLINFO_OS_ERRNO, &errnum);
    curl_easy_getinfo(easy, CURLINFO_HTTP_CONNECTCODE, &status);
    *ret_transient = status < 300 || http_status_is_transient((int) status);
    if (status >= 300)
        return error_advise(error, ERROR_TRANSFER,
                            status == 407 ? "check the proxy's credentials"
                                          : "check that the proxy may and can reach it",
                            "%s answered HTTP %ld when asked for %s", name, status, route->server);
    if (result == CURLE_COULDNT_RESOLVE_PROXY)
        return error_advise(error, ERROR_TRANSFER, advice, "cannot resolve %s", name);
    if (result != CURLE_COULDNT_CONNECT || !route->proxy)
        return 0;
    error_errno(error, ERROR_TRANSFER, (int) errnum, "cannot connect to %s", name);
    error->advice = advice;
    return -1;
}

/* The server that was asked is to blame, wherever its redirects led. */
static int check_redirects(CURL *easy, CURLcode result, const char *url, Error *error) {
    _cleanup_free_ char *name = url_redact(url);
    long status = 0;

    if (result == CURLE_UNSUPPORTED_PROTOCOL || result == CURLE_ABORTED_BY_CALLBACK)
        error_advise(error, ERROR_TRANSFER, "mend the server",
                     "%s redirects to a protocol that is less safe, or does not speak HTTP", name);
    else if (result == CURLE_TOO_MANY_REDIRECTS || result == CURLE_URL_MALFORMAT)
        error_advise(error, ERROR_TRANSFER, "mend the server", "%s redirects in a loop or to a malformed URL", name);
    else
        return 0;
    curl_easy_getinfo(easy, CURLINFO_RESPONSE_CODE, &status);
    error->http_status = (int) status;
    return -1;
}

bool http_explain_result(CURL *easy, CURLcode result, const char *detail, const char *url, const FetchOptions *options,
                         Error *error) {
    _cleanup_(route_done) Route route = find_route(easy, url, options);
    _cleanup_free_ char *name = http_describe(easy, url, options);
    long errnum = 0;
    bool transient;

    if (check_proxy(easy, result, &route, &transient, error) < 0)
        return transient;
    if (check_redirects(easy, result, url, error) < 0)
        return false;
    if ((result == CURLE_PEER_FAILED_VERIFICATION || result == CURLE_SSL_CACERT_BADFILE) &&
        tls_check_authorities(options->config, error) < 0)
        return false;

    /* curl's own text can repeat a URL or a proxy's password, so only its TLS messages are passed on. */
    if (strstr(detail, "pkcs11:"))
        detail = curl_easy_strerror(result);
    switch (result) {
    case CURLE_COULDNT_RESOLVE_HOST:
        error_advise(error, ERROR_TRANSFER, "check the host name and the network", "DNS cannot resolve the host of %s",
                     name);
        return true;
    case CURLE_COULDNT_CONNECT:
    case CURLE_OPERATION_TIMEDOUT:
        curl_easy_getinfo(easy, CURLINFO_OS_ERRNO, &errnum);
        error_errno(error, ERROR_TRANSFER, result == CURLE_COULDNT_CONNECT ? (int) errnum : ETIMEDOUT,
                    "cannot connect to %s", name);
        error->advice = "check the network and the server, then retry to resume";
        return true;
    case CURLE_PEER_FAILED_VERIFICATION:
        explain_certificate(easy, detail, name, error);
        return false;
    case CURLE_SSL_CACERT_BADFILE:
    case CURLE_SSL_CERTPROBLEM:
    case CURLE_SSL_CONNECT_ERROR:
        error_advise(error, ERROR_TRANSFER, "check the server and the [Network] certificates",
                     "the TLS handshake with %s failed (%s)", name, detail);
        return result == CURLE_SSL_CONNECT_ERROR;
    default:
        error_set(error, ERROR_TRANSFER, "the connection to %s broke (%s)", name, curl_easy_strerror(result));
        return true;
    }
}
