#include "engine/query.h"

#include <errno.h>
#include <fcntl.h>

#include "engine/preflight.h"
#include "fetch/url.h"
#include "slots/report.h"
#include "storage/snapshot-set.h"

static int read_manifest(const Config *config, Plan *plan, Error *error) {
    Payload *p = plan->payloads[0];

    if (url_is_http(p->url))
        return error_advise(error, ERROR_GENERIC, "download its metadata first", "the payload must be a local file");
    if (p->fd < 0) {
        _cleanup_free_ char *path = url_to_path(p->url);
        p->fd = open(path, O_RDONLY | O_CLOEXEC | O_NOCTTY | O_NONBLOCK);
        if (p->fd < 0)
            return error_errno(error, ERROR_GENERIC, errno, "cannot open %s", path);
    }
    if (probe_run(&p->probe, p->fd, error) < 0 || preflight_payload(config, plan, p, error) < 0)
        return -1;
    return preflight_targets(config, plan, error);
}

int query_applicable(const Config *config, Plan *plan, Gate *gate, Error *error) {
    return read_manifest(config, plan, error) < 0 ? -1 : preflight_devices(config, plan, gate, error);
}

static int reserve(const Config *config, Plan *plan, Error *error) {
    SnapshotState snapshot;

    if (snapshots_read(config, &snapshot, error) < 0)
        return -1;
    /* The end of the merge would take the reserved room along. */
    if (snapshot_view(&snapshot, plan->source_slot) == VIEW_STORE)
        return report_merging(error);
    return storage_check_room(config, plan_room(plan), error) < 0 ? -1 : plan_reserve(plan, error);
}

int query_allocate(const Config *config, Plan *plan, uint64_t *ret_needed, Error *error) {
    uint64_t needed = 0;

    if (read_manifest(config, plan, error) < 0 || preflight_measure(config, plan, error) < 0)
        return -1;
    for (const Target *t = plan->targets; t < plan->targets + plan->n_targets; t++)
        needed += t->device->size < t->image.size ? t->image.size : 0;
    if (needed == 0 && reserve(config, plan, error) < 0) {
        if (error->code != ERROR_NO_SPACE)
            return -1;
        needed = plan_room(plan).needed;
    }
    *ret_needed = needed;
    return 0;
}

bool query_error_is_answer(ErrorCode code) {
    return code == ERROR_INCOMPATIBLE || code == ERROR_DEVICE || code == ERROR_SOURCE || code == ERROR_OPERATION ||
           code == ERROR_DOWNGRADE || code == ERROR_NO_SPACE;
}
