#include "fetch/proxy.h"

#include <arpa/inet.h>
#include <strings.h>

#include "base/text.h"
#include "fetch/url.h"

/* The first of the two that is set and not empty. */
static const char *get_variable(const char *name, const char *other) {
    return !isempty(getenv(name)) ? getenv(name) : other && !isempty(getenv(other)) ? getenv(other) : NULL;
}

/* "192.0.2.0/24", or one address. Cuts the pattern. */
static bool network_has(char *pattern, int family, const uint8_t *address) {
    uint64_t size = family == AF_INET ? 32 : 128, bits = size;
    uint8_t network[16];

    if (inet_pton(family, strsep(&pattern, "/"), network) != 1 || (pattern && !parse_u64(pattern, &bits)))
        return false;
    for (uint64_t i = 0; i < MIN(bits, size); i++)
        if ((network[i / 8] ^ address[i / 8]) & 0x80 >> i % 8)
            return false;
    return true;
}

static bool domain_has(const char *domain, const char *host) {
    domain += *domain == '.';

    size_t length = strlen(domain), extra = strlen(host) - length;
    return length > 0 && length <= strlen(host) && strcasecmp(host + extra, domain) == 0 &&
           (extra == 0 || host[extra - 1] == '.');
}

static bool is_exempt(const char *host) {
    _cleanup_free_ char *list = xstrdup(strempty(get_variable("no_proxy", "NO_PROXY")));
    int family = strchr(host, ':') ? AF_INET6 : AF_INET;
    uint8_t address[16];
    bool numeric = inet_pton(family, host, address) == 1;

    if (streq(list, "*"))
        return true;
    for (char *rest = list, *pattern; (pattern = strsep(&rest, ", \t"));)
        if (numeric ? network_has(pattern, family, address) : domain_has(pattern, host))
            return true;
    return false;
}

char *proxy_name_for(const char *url, const char *configured) {
    _cleanup_free_ char *host = url_host(url);
    const char *proxy = configured;

    if (!proxy)
        proxy = url_is_https(url) ? get_variable("https_proxy", "HTTPS_PROXY") : get_variable("http_proxy", NULL);
    if (!proxy)
        proxy = get_variable("all_proxy", "ALL_PROXY");
    if (isempty(proxy) || !host || is_exempt(host))
        return NULL;

    /* Not by the URL parser, which takes part of a password with a '/' in it for the host. */
    const char *at = strrchr(proxy, '@'), *scheme = strstr(proxy, "://");
    const char *start = at ? at + 1 : scheme ? scheme + 3 : proxy;
    return xstrndup(start, strcspn(start, "/?#"));
}
