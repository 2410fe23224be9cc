#include "base/secrets.h"

#include <nettle/base64.h>
#include <strings.h>
#include <unistd.h>

#include "base/text.h"

#define MASK "***"
/* Hiding anything shorter wherever it stands would garble the text, and so give it away. */
#define SECRET_SIZE_MIN 4

static void add(char ***secrets, const char *start, size_t size) {
    _cleanup_free_ char *secret = xstrndup(start, size);

    if (size >= SECRET_SIZE_MIN)
        strv_add(secrets, secret);
}

static char *unescape(const char *start, size_t size) {
    Buffer plain = {0};

    for (size_t i = 0; i < size; i++) {
        uint8_t byte = (uint8_t) start[i];

        if (byte == '%' && i + 2 < size && parse_hex((char[]){start[i + 1], start[i + 2], 0}, &byte, 1))
            i += 2;
        buffer_append(&plain, &byte, 1);
    }
    return buffer_take(&plain);
}

/* As it stands in the URL, as it is meant, and as a verbose HTTP client shows it. */
void secrets_add_proxy(char ***secrets, const char *proxy) {
    const char *at = proxy ? strrchr(proxy, '@') : NULL;

    if (!at)
        return;

    const char *scheme = strstr(proxy, "://"), *user = scheme && scheme < at ? scheme + 3 : proxy;
    const char *colon = memchr(user, ':', (size_t) (at - user)), *password = colon ? colon + 1 : user;
    _cleanup_free_ char *plain = unescape(password, (size_t) (at - password));
    _cleanup_free_ char *pair = unescape(user, (size_t) (at - user));
    _cleanup_free_ char *encoded = xcalloc(BASE64_ENCODE_RAW_LENGTH(strlen(pair)) + 1, 1);

    base64_encode_raw(encoded, strlen(pair), (const uint8_t *) pair);
    add(secrets, password, (size_t) (at - password));
    add(secrets, plain, strlen(plain));
    add(secrets, encoded, strlen(encoded));
    if (at - password < SECRET_SIZE_MIN)
        add(secrets, user, (size_t) (at + 1 - user));
}

void secrets_add_authorization(char ***secrets, const char *value) {
    const char *space = value ? strchr(value, ' ') : NULL, *token = space ? space + 1 : strempty(value);

    add(secrets, token, strlen(token));
}

static void add_pin(char ***secrets, const char *uri) {
    const char *attribute = uri ? strstr(uri, "pin-value=") : NULL;

    if (attribute)
        add(secrets, attribute, strcspn(attribute, ";&"));
}

void secrets_add_known(char ***secrets, const Config *config) {
    for (char **entry = environ; entry && *entry; entry++) {
        const char *equals = strchr(*entry, '=');

        if (equals && equals - *entry >= 6 && strncasecmp(equals - 6, "_proxy", 6) == 0)
            secrets_add_proxy(secrets, equals + 1);
    }
    if (!config)
        return;
    secrets_add_proxy(secrets, config->network.proxy);
    add_pin(secrets, config->network.client_certificate);
    add_pin(secrets, config->network.client_key);
    add_pin(secrets, config->decryption_key);
}

/* url is what follows "://". */
static void mark_url(const char *url, bool *hidden) {
    size_t size = strcspn(url, " \t\r\n"), authority = MIN(strcspn(url, "/"), size);
    const char *at = memrchr(url, '@', authority), *colon = at ? memchr(url, ':', (size_t) (at - url)) : NULL;
    const char *query = memchr(url, '?', size);

    for (const char *p = colon ? colon + 1 : url; at && p < at; p++)
        hidden[p - url] = true;
    for (const char *p = query; p && ++p < url + size;)
        hidden[p - url] = true;
}

char *secrets_hide(char *const *secrets, const char *text) {
    /* Marked first and replaced afterwards, because secrets may overlap. */
    _cleanup_free_ bool *hidden = NEW(bool, strlen(text) + 1);
    Buffer shown = {0};

    for (; secrets && *secrets; secrets++)
        for (const char *p = text; (p = strstr(p, *secrets)); p++)
            memset(hidden + (p - text), true, strlen(*secrets));
    for (const char *p = text; (p = strstr(p, "://")); p++)
        mark_url(p + 3, hidden + (p + 3 - text));

    for (size_t i = 0; text[i]; i++)
        if (!hidden[i])
            buffer_append(&shown, text + i, 1);
        else if (i == 0 || !hidden[i - 1])
            buffer_printf(&shown, MASK);
    return buffer_take(&shown);
}
