#include "engine/query.h"

#include <errno.h>
#include <fcntl.h>

#include "engine/preflight.h"
#include "fetch/url.h"
#include "payload/apply.h"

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

static int check_sources(const Target *t, Gate *gate, Error *error) {
    const ApplyContext context = {.block_size = t->payload->manifest->block_size, .source = t->source, .gate = gate};

    for (size_t i = 0; i < t->partition->n_operations; i++) {
        const Operation *op = &t->partition->operations[i];

        if (op->source.n > 0 && !op->has_source_hash)
            return preflight_check_old_image(t, gate, error);
        if (operation_check_source(&context, op, error) < 0)
            return error_prefix(error, "partition %s", t->config->name);
    }
    return 0;
}

int query_applicable(const Config *config, Plan *plan, Gate *gate, Error *error) {
    if (read_manifest(config, plan, error) < 0 || preflight_devices(config, plan, gate, error) < 0)
        return -1;
    for (size_t i = 0; i < plan->n_targets; i++)
        if (plan->targets[i].payload && check_sources(&plan->targets[i], gate, error) < 0)
            return -1;
    return 0;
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
