#include "engine/plan.h"

#include <errno.h>
#include <fcntl.h>

#include "base/fileio.h"
#include "fetch/url.h"
#include "payload/index.h"
#include "payload/verity.h"

Plan *plan_new(PlanKind kind) {
    Plan *p = NEW(Plan, 1);

    p->kind = kind;
    p->switch_slot = p->run_postinstall = true;
    return p;
}

void plan_close_devices(Plan *p) {
    for (size_t i = 0; i < p->n_targets; i++) {
        device_free(TAKE_PTR(p->targets[i].source));
        device_free(TAKE_PTR(p->targets[i].device));
    }
}

void plan_free(Plan *p) {
    if (!p)
        return;
    plan_close_devices(p);
    for (size_t i = 0; i < p->n_payloads; i++)
        payload_free(p->payloads[i]);
    trust_done(&p->trust);
    free(p->payloads);
    free(p->targets);
    free(p->only_partition);
    free(p);
}

Payload *payload_new(const char *url, uint64_t offset, uint64_t size, const Headers *headers) {
    Payload *p = NEW(Payload, 1);

    p->url = xstrdup(url);
    p->fd = -1;
    p->headers = *headers;
    probe_init(&p->probe, offset, size, &headers->properties);
    return p;
}

void payload_free(Payload *p) {
    if (!p)
        return;
    fetcher_free(p->fetcher);
    manifest_free(p->manifest);
    probe_done(&p->probe);
    headers_done(&p->headers);
    closep(&p->fd);
    extents_done(&p->cursor.damaged);
    extents_done(&p->restart.damaged);
    free(p->url);
    free(p);
}

int plan_add_payload(Plan *p, const char *url, int fd, int64_t offset, int64_t size, char *const *lines, Error *error) {
    Headers h;

    if (p->n_payloads >= PAYLOADS_MAX)
        return error_set(error, ERROR_GENERIC, "there are more than the limit of %d payloads", PAYLOADS_MAX);
    /* Half the range each, so that no offset within the payload can overflow. */
    if (offset < 0 || size < 0 || offset > INT64_MAX / 2 || size > INT64_MAX / 2)
        return error_set(error, ERROR_GENERIC, "the offset or the size is negative or far too large");
    if ((fd < 0 && url_check(url, error) < 0) || headers_parse(lines, &h, error) < 0)
        return -1;

    Payload *payload = *APPEND(p->payloads, p->n_payloads) =
        payload_new(fd < 0 ? url : "", (uint64_t) offset, (uint64_t) size, &h);
    if (h.fallback_url && url_check(h.fallback_url, error) < 0)
        return error_prefix(error, "FALLBACK_URL");
    if (fd >= 0 && (payload->fd = fcntl(fd, F_DUPFD_CLOEXEC, 3)) < 0)
        return error_errno(error, ERROR_GENERIC, errno, "cannot take the descriptor");

    /* These concern the whole update, whichever payload they come with. */
    p->powerwash |= h.powerwash;
    p->force |= h.force;
    p->if_newer |= h.if_newer;
    p->switch_slot &= h.switch_slot;
    p->run_postinstall &= h.run_postinstall;
    return 0;
}

const Trust *payload_trust(const Plan *plan, const Payload *p) {
    return p->signed_ ? &plan->trust : NULL;
}

bool payload_is_authenticated(const Config *config, const Payload *p) {
    return url_is_http(p->url) &&
           (p->headers.authorization || url_has_secret(p->url) || config->network.client_certificate);
}

bool payload_allows_gaps(const Payload *p) {
    const Properties *given = &p->headers.properties;

    /* Whoever gives FILE_HASH wants that very payload. Their METADATA_HASH says the same without all the bytes, but a
     * zip's own does not. */
    return manifest_is_adaptive(p->manifest) && (!given->has_file_hash || given->has_metadata_hash);
}

uint64_t payload_data_start(const Payload *p) {
    return p->probe.metadata.raw.size;
}

uint64_t payload_cursor_offset(const Payload *p) {
    uint64_t offset = payload_data_start(p);

    for (size_t i = 0, left = p->cursor.next; i < p->manifest->n_partitions; i++)
        for (size_t j = 0; j < p->manifest->partitions[i].n_operations && left > 0; j++, left--)
            offset += p->manifest->partitions[i].operations[j].data_size;
    return offset;
}

uint64_t payload_end(const Payload *p) {
    return payload_size(&p->probe.metadata, p->manifest);
}

uint64_t plan_size(const Plan *p) {
    uint64_t size = 0;

    for (size_t i = 0; i < p->n_payloads; i++)
        size += payload_end(p->payloads[i]);
    return size;
}

Room plan_room(const Plan *p) {
    Room total = {0};

    for (const Target *t = p->targets; t < p->targets + p->n_targets; t++) {
        total.needed += t->room.needed;
        total.held += t->room.held;
        total.is_blank |= t->room.is_blank;
    }
    return total;
}

int plan_reserve(Plan *p, Error *error) {
    for (Target *t = p->targets; t < p->targets + p->n_targets; t++)
        if (storage_reserve(&t->volume, t->device, error) < 0)
            return error_prefix(error, "partition %s", t->config->name);
    return 0;
}

int plan_activate(const Plan *p, Error *error) {
    for (const Target *t = p->targets; t < p->targets + p->n_targets; t++)
        if (storage_activate(&t->volume, error) < 0)
            return error_prefix(error, "partition %s", t->config->name);
    return 0;
}

Target *plan_find_target(const Plan *p, const char *name) {
    for (size_t i = 0; i < p->n_targets; i++)
        if (streq(p->targets[i].config->name, name))
            return &p->targets[i];
    return NULL;
}

int target_open_running(const Target *t, Device **ret, Error *error) {
    const Volume running = {.config = t->volume.config, .partition = t->config, .slot = !t->volume.slot};

    return storage_open_running(&running, ret, error);
}

/* While the stripe hash is cipher text, the read-back goes by the SHA-256. */
void target_take_image(Target *t) {
    t->image = t->partition->new_image;
    t->image.has_stripe_hash &= !manifest_is_locked(t->payload->manifest);
}

size_t target_verity_steps(const Target *t) {
    return t->payload && !t->volume.is_current ? verity_step_count(t->partition, t->payload->manifest->block_size) : 0;
}

Digest target_expected_hash(const Target *t) {
    return t->payload ? t->image.hash : sha256_result(&t->copy_hash);
}

bool target_runs_postinstall(const Plan *plan, const Target *t) {
    return plan->run_postinstall && !plan->postinstall_done && t->partition && t->partition->postinstall &&
           (!plan->only_partition || streq(plan->only_partition, t->config->name));
}

bool plan_runs_postinstall(const Plan *plan) {
    for (size_t i = 0; i < plan->n_targets; i++)
        if (target_runs_postinstall(plan, &plan->targets[i]))
            return true;
    return false;
}
