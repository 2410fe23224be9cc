#include "fleet/template.h"

#include "base/memory.h"
#include "fetch/url.h"
#include "fleet/identity.h"

static int find_bucket(const Config *config, bool preview, char **ret, Error *error) {
    sd_id128_t id = {0};

    if (!preview && identity_get(config, &id, error) < 0)
        return -1;
    *ret = xasprintf("%02u", (unsigned) (read_be(id.bytes, 4) % 100));
    return 0;
}

static int find_value(const Config *config, const char *name, bool preview, char **ret, Error *error) {
    bool compatible = streq(name, "compatible");
    const char *value = compatible ? config->compatible : config->version;

    if (streq(name, "bucket"))
        return find_bucket(config, preview, ret, error);
    if (!compatible && !streq(name, "version"))
        return error_advise(error, ERROR_GENERIC, "use {compatible}, {version} or {bucket}", "{%s} is unknown", name);
    if (!value)
        return error_advise(error, ERROR_GENERIC,
                            compatible ? "set Compatible=" : "set Version=, or IMAGE_VERSION= in os-release",
                            "{%s} has no value", name);
    *ret = url_escape(value);
    return 0;
}

static int expand(const Config *config, const char *template, bool preview, char **ret, Error *error) {
    _cleanup_(buffer_done) Buffer url = {0};

    for (const char *open, *close; (open = strchr(template, '{')) && (close = strchr(open, '}'));
         template = close + 1) {
        _cleanup_free_ char *name = xstrndup(open + 1, (size_t) (close - open - 1));
        _cleanup_free_ char *value = NULL;

        if (find_value(config, name, preview, &value, error) < 0)
            return error_prefix(error, "the URL in [Poll]");
        buffer_printf(&url, "%.*s%s", (int) (open - template), template, value);
    }
    buffer_printf(&url, "%s", template);
    *ret = buffer_take(&url);
    return 0;
}

int template_expand(const Config *config, const char *template, char **ret, Error *error) {
    return expand(config, template, false, ret, error);
}

int template_preview(const Config *config, const char *template, char **ret, Error *error) {
    return expand(config, template, true, ret, error);
}
