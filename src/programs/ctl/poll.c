/* One round of polling a static web server: the delta, else the full payload, then the reboot policy. */
#include <stdio.h>
#include <unistd.h>

#include "base/fileio.h"
#include "base/log.h"
#include "fetch/url.h"
#include "fleet/identity.h"
#include "fleet/reboot.h"
#include "programs/ctl/ctl.h"

#define PAUSE_SECONDS_MAX 30u

static int find_bucket(const Config *config, char **ret, Error *error) {
    sd_id128_t id;

    if (identity_get(config, &id, error) < 0)
        return -1;
    *ret = xasprintf("%02u", (unsigned) (read_be(id.bytes, 4) % 100));
    return 0;
}

static int find_value(const Config *config, const char *name, char **ret, Error *error) {
    bool compatible = streq(name, "compatible");
    const char *value = compatible ? config->compatible : config->version;

    if (streq(name, "bucket"))
        return find_bucket(config, ret, error);
    if (!compatible && !streq(name, "version"))
        return error_advise(error, ERROR_GENERIC, "use {compatible}, {version} or {bucket}", "{%s} is unknown", name);
    if (!value)
        return error_advise(error, ERROR_GENERIC,
                            compatible ? "set Compatible=" : "set Version=, or IMAGE_VERSION= in os-release",
                            "{%s} has no value", name);
    *ret = url_escape(value);
    return 0;
}

static int expand(const Config *config, const char *template, char **ret, Error *error) {
    _cleanup_(buffer_done) Buffer url = {0};

    for (const char *open, *close; (open = strchr(template, '{')) && (close = strchr(open, '}'));
         template = close + 1) {
        _cleanup_free_ char *name = xstrndup(open + 1, (size_t) (close - open - 1));
        _cleanup_free_ char *value = NULL;

        if (find_value(config, name, &value, error) < 0)
            return error_prefix(error, "the URL in [Poll]");
        buffer_printf(&url, "%.*s%s", (int) (open - template), template, value);
    }
    buffer_printf(&url, "%s", template);
    *ret = buffer_take(&url);
    return 0;
}

typedef struct Watch {
    const Remote *remote;
    bool downloaded;
} Watch;

static void note_progress(void *userdata) {
    Watch *w = userdata;

    w->downloaded |= w->remote->state.status == STATUS_DOWNLOADING;
}

/* Returns 1 if the attempt got as far as downloading. */
static int try_url(Remote *r, const Config *config, char *url, const char *fallback, Error *error) {
    _cleanup_(strv_freep) char **headers = NULL;
    _cleanup_free_ char *fallback_header = fallback ? xasprintf("FALLBACK_URL=%s", fallback) : NULL;
    Watch watch = {r, false};

    if (config->poll.headers && add_headers_file(&headers, config->poll.headers, error) < 0)
        return -1;
    strv_add(&headers, "IF_NEWER=1");
    if (fallback_header)
        strv_add(&headers, fallback_header);
    if (request_apply(r, &(Arguments){.words = &url, .n_words = 1, .headers = headers}, error) < 0 ||
        remote_follow(r, note_progress, &watch, error) < 0)
        return -1;

    return watch.downloaded;
}

/* The two share one checkpoint, so they must not take turns. A delta that the link cut off resumes at the next poll,
 * and one that proved faulty is passed over until the full payload has had its say. */
static int try_delta_then_full(Remote *r, const Config *config, char *url, char *full_url, Error *error) {
    _cleanup_free_ char *note = xasprintf("%s/faulty-delta", config->state_directory);
    bool faulty = access(note, F_OK) == 0;
    Error ignored;

    if (!faulty) {
        int downloaded = try_url(r, config, url, full_url, error);
        if (downloaded < 0 || remote_code_is_success(r->code) || r->code == ERROR_CANCELLED || r->code == ERROR_BUSY)
            return downloaded;
        faulty = r->code == ERROR_OPERATION || r->code == ERROR_OPERATION_HASH || r->code == ERROR_TARGET_HASH ||
                 r->code == ERROR_SOURCE || r->code == ERROR_PAYLOAD_SIGNATURE || r->code == ERROR_VERITY;
        if (downloaded && !faulty)
            return 0;
        if (downloaded && write_file_atomic(note, "", 0, 0644, &ignored) < 0)
            log_warning("%s.", ignored.message);
        log_info("Trying the full payload. %s", r->state.error_message);
    }
    int downloaded = try_url(r, config, full_url, NULL, error);
    if (downloaded == 0 || (downloaded > 0 && r->code != ERROR_TRANSFER && r->code != ERROR_CANCELLED))
        remove_durably(note, &ignored);
    return downloaded;
}

static int update(Remote *r, const Config *config, Error *error) {
    _cleanup_free_ char *url = NULL;
    _cleanup_free_ char *full_url = NULL;

    if (!config->poll.url && !config->poll.full_url)
        return error_advise(error, ERROR_GENERIC, "set URL= in [Poll]", "%s names nothing to poll", config->path);
    if ((config->poll.url && expand(config, config->poll.url, &url, error) < 0) ||
        (config->poll.full_url && expand(config, config->poll.full_url, &full_url, error) < 0) ||
        remote_bind(r, error) < 0)
        return -1;

    if (url && full_url)
        return try_delta_then_full(r, config, url, full_url, error);
    return try_url(r, config, url ? url : full_url, NULL, error);
}

/* Returns 1 if it had to wait. It is then on a new connection, and the state is not loaded. */
static int wait_for_reboot_policy(Remote *r, const Arguments *a, const Config *config, Error *error) {
    _cleanup_free_ char *told = NULL;

    /* Short sleeps, because the clock may be set and a lock dropped at any time. */
    for (unsigned seconds = 1;; seconds = MIN(2 * seconds, PAUSE_SECONDS_MAX)) {
        _cleanup_free_ char *obstacle = NULL;

        if (reboot_find_obstacle(config, r->bus, &obstacle, error) < 0)
            return -1;
        if (!obstacle)
            return told != NULL;
        if (!streq(obstacle, strempty(told)))
            log_info("The reboot waits for %s.", obstacle);
        set_string(&told, obstacle);

        /* Off the bus, so that the daemon may exit. */
        remote_done(r);
        sleep(seconds);
        if (remote_open(r, a->session, error) < 0)
            return -1;
    }
}

static int reboot_by_policy(Remote *r, const Arguments *a, const Config *config, Error *error) {
    /* The update may be withdrawn during a wait, and asking the daemon takes time in which a lock may be taken. */
    while (config->poll.reboot != REBOOT_NEVER && r->state.status == STATUS_NEED_REBOOT) {
        int waited = wait_for_reboot_policy(r, a, config, error);

        if (waited == 0) {
            log_info("Rebooting into slot %s.", r->state.active);
            return remote_reboot(r, false, error);
        }
        if (waited < 0 || remote_load(r, error) < 0)
            return -1;
    }
    return 0;
}

int verb_poll(Remote *r, const Arguments *a) {
    _cleanup_(config_freep) Config *config = NULL;
    Error error;

    if (config_load(a->config_path, &config, &error) < 0)
        return log_failure(&error);
    if (update(r, config, &error) < 0) {
        if (error.code != ERROR_BUSY)
            return log_failure(&error);
        log_info("%s.", error.message);
        return EXIT_SUCCESS;
    }

    /* Also after a failure: an update may be waiting from an earlier round. */
    int status = report_outcome(r, r->code);
    fflush(stdout);
    return reboot_by_policy(r, a, config, &error) < 0 ? log_failure(&error) : status;
}
