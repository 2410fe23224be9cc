#include "fetch/http-error.h"

#include <errno.h>
#include <gnutls/gnutls.h>
#include <time.h>

#include "base/loop.h"
#include "base/text.h"

bool http_explain_status(long status, const char *name, bool worked_before, Error *error) {
    const char *what = "answered", *advice = "check the URL and the server";
    bool transient =
        status == 408 || status == 425 || status == 429 || (status >= 500 && status != 501 && status != 505);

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
    else if (transient)
        advice = "retry later to resume";
    error_advise(error, ERROR_TRANSFER, advice, "%s %s HTTP %ld", name, what, status);
    return transient;
}

static void explain_certificate(CURL *easy, const char *detail, const char *name, Error *error) {
    time_t now = time(NULL);
    long verdict = 0;
    char date[32];
    struct tm tm;

    curl_easy_getinfo(easy, CURLINFO_SSL_VERIFYRESULT, &verdict);
    strftime(date, sizeof(date), "%Y-%m-%d", gmtime_r(&now, &tm));
    if (now < CLOCK_PLAUSIBLE || verdict & GNUTLS_CERT_NOT_ACTIVATED)
        error_advise(error, ERROR_TRANSFER, "set the clock, then retry",
                     "the TLS certificate of %s is not valid yet by this device's clock, which says %s", name, date);
    else if (verdict & GNUTLS_CERT_EXPIRED)
        error_advise(error, ERROR_TRANSFER, "set the clock or renew the certificate",
                     "the TLS certificate of %s has expired by this device's clock, which says %s", name, date);
    else
        error_advise(error, ERROR_TRANSFER,
                     "check the host name and CABundle=", "the TLS certificate of %s is not trusted (%s)", name,
                     detail);
}

bool http_explain_result(CURL *easy, CURLcode result, const char *detail, const char *name, Error *error) {
    long errnum = 0, connect_status = 0;

    curl_easy_getinfo(easy, CURLINFO_OS_ERRNO, &errnum);
    curl_easy_getinfo(easy, CURLINFO_HTTP_CONNECTCODE, &connect_status);
    if (connect_status >= 300)
        return http_explain_status(connect_status, "the proxy", false, error);

    /* curl's own text can repeat a URL or a proxy's password, so only its TLS messages are passed on. */
    if (strstr(detail, "pkcs11:"))
        detail = curl_easy_strerror(result);
    switch (result) {
    case CURLE_COULDNT_RESOLVE_HOST:
        error_advise(error, ERROR_TRANSFER, "check the host name and the network", "DNS cannot resolve the host of %s",
                     name);
        return true;
    case CURLE_COULDNT_RESOLVE_PROXY:
        error_advise(error, ERROR_TRANSFER, "check the proxy setting", "cannot resolve the proxy for %s", name);
        return true;
    case CURLE_COULDNT_CONNECT:
    case CURLE_OPERATION_TIMEDOUT:
        error_errno(error, ERROR_TRANSFER, result == CURLE_COULDNT_CONNECT ? (int) errnum : ETIMEDOUT,
                    "cannot connect to %s", name);
        error->advice = "check the network, the server and any proxy, then retry to resume";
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
    case CURLE_UNSUPPORTED_PROTOCOL:
    case CURLE_ABORTED_BY_CALLBACK:
        error_advise(error, ERROR_TRANSFER, "mend the server",
                     "%s redirects to a protocol that is less safe, or does not speak HTTP", name);
        return false;
    case CURLE_TOO_MANY_REDIRECTS:
    case CURLE_URL_MALFORMAT:
        error_advise(error, ERROR_TRANSFER, "mend the server", "%s redirects in a loop or to a malformed URL", name);
        return false;
    default:
        error_set(error, ERROR_TRANSFER, "the connection to %s broke (%s)", name, curl_easy_strerror(result));
        return true;
    }
}
