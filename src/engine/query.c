#include "engine/query.h"

#include <errno.h>
#include <fcntl.h>

#include "engine/preflight.h"
#include "fetch/url.h"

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

int query_space(const Config *config, Plan *plan, uint64_t *ret, Error *error) {
    uint64_t needed = 0;

    if (read_manifest(config, plan, error) < 0)
        return -1;
    for (size_t i = 0; i < plan->n_targets; i++) {
        Target *t = &plan->targets[i];

        if (device_open(t->config->path[plan->target_slot], DEVICE_READ, &t->device, error) < 0)
            return -1;
        needed += t->device->size < t->image.size ? t->image.size : 0;
    }
    *ret = needed;
    return 0;
}

bool query_error_is_answer(ErrorCode code) {
    return code == ERROR_INCOMPATIBLE || code == ERROR_DEVICE || code == ERROR_SOURCE || code == ERROR_OPERATION ||
           code == ERROR_DOWNGRADE || code == ERROR_NO_SPACE;
}
