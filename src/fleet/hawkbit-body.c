#include "fleet/hawkbit-body.h"

#include "base/text.h"
#include "build-config.h"

#define ATTRIBUTES_MAX 100
#define ATTRIBUTE_SIZE_MAX 128

static const char *const own_attributes[] = {"version", "compatible", "slot", "update-engine"};

static void append_explanation(Buffer *b, int code, const char *text) {
    if (code != 0)
        buffer_printf(b, ",\"code\":%d", code);
    if (isempty(text))
        return;

    /* hawkBit refuses the whole request if a detail looks like HTML. */
    _cleanup_free_ char *detail = text_make_printable(xstrdup(text));
    for (char *p = detail; (p = strpbrk(p, "<>"));)
        *p = *p == '<' ? '(' : ')';
    buffer_printf(b, ",\"details\":[");
    json_append_string(b, detail);
    buffer_printf(b, "]");
}

char *hawkbit_write_feedback(const char *id, const char *execution, const char *finished, int code, const char *text) {
    Buffer b = {0};

    /* Old servers need the id. No time is sent: its name changed, and the server's clock is the better one. */
    buffer_printf(&b, "{\"id\":%s,\"status\":{\"execution\":\"%s\",\"result\":{\"finished\":\"%s\"}", id, execution,
                  finished);
    append_explanation(&b, code, text);
    buffer_printf(&b, "}}");
    return buffer_take(&b);
}

char *hawkbit_write_confirmation(bool confirmed, int code, const char *text) {
    Buffer b = {0};

    buffer_printf(&b, "{\"confirmation\":\"%s\"", confirmed ? "confirmed" : "denied");
    append_explanation(&b, code, text);
    buffer_printf(&b, "}");
    return buffer_take(&b);
}

static void append_pair(Buffer *b, const char *name, const char *value) {
    if (b->data[b->size - 1] != '{')
        buffer_printf(b, ",");
    json_append_string(b, name);
    buffer_printf(b, ":");
    json_append_string(b, value);
}

char *hawkbit_write_installed(const char *name, const char *version) {
    Buffer b = {0};

    buffer_printf(&b, "{");
    append_pair(&b, "name", name);
    append_pair(&b, "version", version);
    buffer_printf(&b, "}");
    return buffer_take(&b);
}

/* The nearest that hawkBit takes as an attribute's name or value. */
static char *fit_attribute(const char *text) {
    char *fitted = xstrndup(strempty(text), ATTRIBUTE_SIZE_MAX);

    for (unsigned char *p = (unsigned char *) fitted; *p; p++)
        if (*p < ' ' || *p >= '~' || *p == '`')
            *p = '_';
    return fitted;
}

static bool attribute_fits(const char *text) {
    _cleanup_free_ char *fitted = fit_attribute(text);

    return streq(fitted, text);
}

int hawkbit_check_attributes(const Config *config, Error *error) {
    _cleanup_(strv_freep) char **names = NULL;

    for (size_t i = 0; i < ELEMENTSOF(own_attributes); i++)
        strv_add(&names, own_attributes[i]);
    for (char **line = config->hawkbit.attributes; line && *line; line++) {
        _cleanup_free_ char *copy = xstrdup(*line);
        char *name, *value;

        if (!text_split_pair(copy, &name, &value) || !*name || !attribute_fits(name) || !attribute_fits(value))
            return error_advise(error, ERROR_GENERIC,
                                "write NAME=VALUE, each of at most 128 ASCII characters, without ~ and `",
                                "hawkBit would refuse Attribute=%.300s", *line);
        if (strv_contains(names, name))
            return error_advise(error, ERROR_GENERIC, "give it another name", "there is already an attribute '%s'",
                                name);
        strv_add(&names, name);
        if (strv_length(names) > ATTRIBUTES_MAX)
            return error_advise(error, ERROR_GENERIC, "remove some", "hawkBit takes at most %zu Attribute= lines",
                                ATTRIBUTES_MAX - ELEMENTSOF(own_attributes));
    }
    return 0;
}

char *hawkbit_write_attributes(const Config *config, const char *slot) {
    const char *values[ELEMENTSOF(own_attributes)] = {config->version, config->compatible, slot, PROJECT_VERSION};
    Buffer b = {0};

    buffer_printf(&b, "{\"mode\":\"merge\",\"data\":{");
    for (size_t i = 0; i < ELEMENTSOF(own_attributes); i++) {
        _cleanup_free_ char *value = fit_attribute(values[i]);

        append_pair(&b, own_attributes[i], value);
    }
    for (char **line = config->hawkbit.attributes; line && *line; line++) {
        _cleanup_free_ char *copy = xstrdup(*line);
        char *name, *value;

        if (text_split_pair(copy, &name, &value))
            append_pair(&b, name, value);
    }
    buffer_printf(&b, "}}");
    return buffer_take(&b);
}
