#include "fetch/url.h"

#include <ctype.h>
#include <curl/curl.h>
#include <strings.h>
#include <unistd.h>

#include "base/text.h"

#define URL_SIZE_MAX (16 * KIB)

DEFINE_CLEANUP(CURLU *, curl_url_cleanup);

static const char *after_scheme(const char *url, const char *scheme) {
    return strncasecmp(url, scheme, strlen(scheme)) == 0 ? url + strlen(scheme) : NULL;
}

bool url_is_https(const char *url) {
    return url && after_scheme(url, "https://");
}

bool url_is_http(const char *url) {
    return url_is_https(url) || (url && after_scheme(url, "http://"));
}

static char *get_part(const char *url, CURLUPart part, unsigned flags) {
    _cleanup_(curl_url_cleanupp) CURLU *parsed = curl_url();
    char *value = NULL;

    if (curl_url_set(parsed, CURLUPART_URL, url, 0) != CURLUE_OK ||
        curl_url_get(parsed, part, &value, flags) != CURLUE_OK)
        return NULL;

    char *copy = xstrdup(value);
    curl_free(value);
    return copy;
}

static char *get_origin(const char *url, unsigned port_flags) {
    _cleanup_free_ char *scheme = get_part(url, CURLUPART_SCHEME, 0);
    _cleanup_free_ char *host = get_part(url, CURLUPART_HOST, 0);
    _cleanup_free_ char *port = get_part(url, CURLUPART_PORT, port_flags);

    return scheme && host ? xasprintf("%s://%s%s%s", scheme, host, port ? ":" : "", strempty(port)) : NULL;
}

char *url_origin(const char *url) {
    return get_origin(url, 0);
}

char *url_host(const char *url) {
    _cleanup_free_ char *host = get_part(url, CURLUPART_HOST, 0);

    return host && *host == '[' ? xstrndup(host + 1, strcspn(host + 1, "]")) : TAKE_PTR(host);
}

int url_check(const char *url, Error *error) {
    static const char advice[] = "use http://, https://, file:// or a path";
    size_t scheme = strspn(url, "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789+-.");

    if (!*url || strlen(url) > URL_SIZE_MAX)
        return error_advise(error, ERROR_GENERIC, advice, "the URL is %s", *url ? "too long" : "empty");
    if (url_is_http(url)) {
        _cleanup_free_ char *origin = url_origin(url);
        return origin ? 0
                      : error_advise(error, ERROR_GENERIC, "check its host and port, and escape spaces as %20",
                                     "the URL is malformed");
    }
    if (startswith(url + scheme, "://") && !after_scheme(url, "file://"))
        return error_advise(error, ERROR_GENERIC, advice, "the URL scheme '%.*s' is not supported",
                            (int) MIN(scheme, 32), url);
    /* Taken for a path, it would be logged whole, password and all. */
    if (strstr(url, "://") && !after_scheme(url, "file://"))
        return error_advise(error, ERROR_GENERIC, "remove any space or quote before it", "the URL is malformed");
    return 0;
}

bool url_has_secret(const char *url) {
    _cleanup_free_ char *user = get_part(url, CURLUPART_USER, 0);
    _cleanup_free_ char *query = get_part(url, CURLUPART_QUERY, 0);

    return url_is_http(url) && (user || query);
}

bool url_same_origin(const char *a, const char *b) {
    _cleanup_free_ char *first = url_is_http(a) ? get_origin(a, CURLU_DEFAULT_PORT) : NULL;
    _cleanup_free_ char *second = url_is_http(b) ? get_origin(b, CURLU_DEFAULT_PORT) : NULL;

    return first && second && strcasecmp(first, second) == 0;
}

char *url_to_path(const char *url) {
    const char *path = after_scheme(url, "file://");

    if (!path)
        return xstrdup(url);
    if (after_scheme(path, "localhost/"))
        path += strlen("localhost");

    /* Android's clients pass the path as it is, desktops escape it. */
    char *decoded = strchr(path, '%') && access(path, F_OK) < 0 ? get_part(url, CURLUPART_PATH, CURLU_URLDECODE) : NULL;
    return decoded ? decoded : xstrdup(path);
}

char *url_redact(const char *url) {
    if (!url_is_http(url))
        return xstrdup(url);

    _cleanup_free_ char *origin = url_origin(url);
    _cleanup_free_ char *path = get_part(url, CURLUPART_PATH, 0);
    return xasprintf("%s%.200s", origin ? origin : "a malformed URL", strempty(path));
}

char *url_escape(const char *text) {
    Buffer escaped = {0};

    /* "." and ".." would be steps in a path even when escaped. */
    if (*text && !text[strspn(text, ".")])
        buffer_printf(&escaped, "_");
    for (const unsigned char *p = (const unsigned char *) text; *p; p++)
        if (isalnum(*p) || strchr("-._~", *p))
            buffer_append(&escaped, p, 1);
        else
            buffer_printf(&escaped, "%%%02X", *p);
    return buffer_take(&escaped);
}
