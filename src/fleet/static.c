/* Any web server. It says nothing and hears nothing: the order is always to try the files that [Poll] names. */
#include "base/memory.h"
#include "fetch/url.h"
#include "fleet/server.h"
#include "fleet/template.h"
#include "payload/headers.h"

static int check_template(const Config *config, const char *template, Error *error) {
    _cleanup_free_ char *url = NULL;

    if (!template)
        return 0;
    if (template_preview(config, template, &url, error) < 0)
        return -1;
    return url_check(url, error) < 0 ? error_prefix(error, "[Poll]") : 0;
}

static int static_check(const Config *config, Error *error) {
    return check_template(config, config->poll.url, error) < 0 ? -1
                                                               : check_template(config, config->poll.full_url, error);
}

static int static_open(Server *s, Error *error) {
    return s->config->poll.headers ? headers_read_file(s->config->poll.headers, &s->headers, error) : 0;
}

static int expand(const Config *config, const char *template, char **ret, bool *ret_may_be_missing, Error *error) {
    if (!template)
        return 0;
    /* A server has nothing under such a name for the newest version. */
    *ret_may_be_missing = strstr(template, "{version}");
    return template_expand(config, template, ret, error);
}

static int static_ask(Server *s, Order *ret, Error *error) {
    const Config *c = s->config;
    Sources *sources = &ret->sources;

    ret->kind = ORDER_INSTALL;
    return expand(c, c->poll.url, &sources->delta, &sources->delta_may_be_missing, error) < 0
               ? -1
               : expand(c, c->poll.full_url, &sources->full, &sources->full_may_be_missing, error);
}

const Protocol protocol_static = {
    .name = "static",
    .interval_usec = USEC_PER_SEC * 4 * 60 * 60,
    .check = static_check,
    .open = static_open,
    .ask = static_ask,
};
