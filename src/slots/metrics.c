#include "slots/metrics.h"

#include <ctype.h>
#include <inttypes.h>

#include "base/log.h"

#define GROUP "metrics"

const char *metric_name(Metric metric) {
    static const char *const names[N_METRICS] = {
        [METRIC_ATTEMPTS] = "attempts",
        [METRIC_REBOOTS] = "reboots",
        [METRIC_ABNORMAL_ENDS] = "abnormal_ends",
        [METRIC_BYTES_DOWNLOADED] = "bytes_downloaded",
        [METRIC_BYTES_FROM_PEERS] = "bytes_from_peers",
        [METRIC_PLAN_USEC] = "plan_usec",
        [METRIC_DOWNLOAD_USEC] = "download_usec",
        [METRIC_VERIFY_USEC] = "verify_usec",
        [METRIC_FINALIZE_USEC] = "finalize_usec",
        [METRIC_TIME_TO_REBOOT_USEC] = "time_to_reboot_usec",
    };
    return names[metric];
}

Metrics metrics_get(const State *s) {
    Metrics metrics;

    for (Metric m = 0; m < N_METRICS; m++)
        metrics.values[m] = state_get_number(s, GROUP, metric_name(m));
    return metrics;
}

void metrics_add(State *s, Metric metric, uint64_t amount) {
    if (amount > 0)
        state_set_number(s, GROUP, metric_name(metric), state_get_number(s, GROUP, metric_name(metric)) + amount);
}

void metrics_add_all(State *s, const Metrics *amounts) {
    for (Metric m = 0; m < N_METRICS; m++)
        metrics_add(s, m, amounts->values[m]);
}

void metrics_reset(State *s) {
    state_remove_group(s, GROUP);
}

void metrics_log(const State *s, int level, const char *message_id, ErrorCode code, const char *message) {
    _cleanup_(strv_freep) char **fields = NEW(char *, N_METRICS + 5);
    Metrics metrics = metrics_get(s);
    size_t n = 0;

    fields[n++] = xasprintf("MESSAGE_ID=%s", message_id);
    fields[n++] = xasprintf("UPDATE_ERROR_CODE=%d", (int) code);
    fields[n++] = xasprintf("UPDATE_VERSION=%s", strempty(state_get(s, GROUP_UPDATE, "version")));
    fields[n++] = xasprintf("UPDATE_PREVIOUS_VERSION=%s", strempty(state_get(s, GROUP_UPDATE, "previous_version")));
    for (Metric m = 0; m < N_METRICS; m++, n++) {
        fields[n] = xasprintf("UPDATE_%s=%" PRIu64, metric_name(m), metrics.values[m]);
        for (char *p = fields[n]; *p; p++)
            *p = (char) toupper((unsigned char) *p);
    }
    log_fields(level, fields, "%s", message);
}
