/* The checks of the devices: that each is itself, has room, and holds what a delta starts from. */
#include <inttypes.h>

#include "base/device-name.h"
#include "base/log.h"
#include "engine/compressors.h"
#include "engine/decryption.h"
#include "engine/preflight.h"
#include "payload/apply.h"
#include "payload/manifest.h"

#define SOURCE_SAMPLE (32 * MIB)

int preflight_distinct(const Config *config, Error *error) {
    for (size_t i = 0; i < N_SLOTS * config->n_partitions; i++)
        if (device_name_check_unique(config->partitions[i / N_SLOTS].path[i % N_SLOTS], error) < 0)
            return -1;
    for (size_t i = 0; i < N_SLOTS * config->n_partitions; i++)
        for (size_t j = 0; j < i; j++) {
            const PartitionConfig *p = &config->partitions[j / N_SLOTS], *q = &config->partitions[i / N_SLOTS];
            Span a = storage_span(p, (int) (j % N_SLOTS)), b = storage_span(q, (int) (i % N_SLOTS));

            if ((p == q && !partition_has_slots(p)) || !device_spans_overlap(a, b))
                continue;
            if (p->disk || q->disk)
                return error_advise(error, ERROR_DEVICE, "mend RegionStart= and RegionSize=",
                                    "the region of partition %s overlaps partition %s", (p->disk ? p : q)->name,
                                    (p->disk ? q : p)->name);
            return error_advise(error, ERROR_DEVICE, "give each slot of each partition its own",
                                "%s and %s are the same device", a.path, b.path);
        }
    return 0;
}

int preflight_check_old_image(const Target *t, Gate *gate, Error *error) {
    const Image *old = &t->partition->old_image;
    Digest digest;

    if (!t->source || device_hash(t->source, old->size, gate, &digest, error) < 0)
        return gate_pass(gate, error) < 0
                   ? -1
                   : error_set(
                         error, ERROR_SOURCE,
                         "the running slot's %s is unreadable, or smaller than the image this delta was made from",
                         t->config->name);
    if (old->present && !digest_equal(&digest, &old->hash))
        return error_set(error, ERROR_SOURCE, "the running slot's %s is not the image this delta was made from",
                         t->config->name);
    return 0;
}

static bool reads_first_block(const Operation *op) {
    for (size_t i = 0; i < op->source.n; i++)
        if (op->source.items[i].start == 0)
            return true;
    return false;
}

/* Checks the operations that read the superblock, and others spread evenly, up to about budget bytes. */
static int check_source_sample(const Target *t, uint64_t budget, Gate *gate, Error *error) {
    const ApplyContext context = {.block_size = t->payload->manifest->block_size, .source = t->source, .gate = gate};
    const Operation *ops = t->partition->operations, *end = ops + t->partition->n_operations;
    double total = 0, credit = 0;

    for (const Operation *op = ops; op < end; op++)
        total += (double) extents_blocks(&op->source) * context.block_size;
    for (const Operation *op = ops; op < end; op++) {
        double size = (double) extents_blocks(&op->source) * context.block_size;

        if (size > 0 && (credit >= 0 || total <= (double) budget || reads_first_block(op))) {
            if (operation_check_source(&context, op, error) < 0)
                return -1;
            credit -= size;
        }
        credit += size * (double) budget / MAX(total, 1);
    }
    return 0;
}

static int open_source(const Plan *plan, Target *t, Gate *gate, Error *error) {
    uint64_t needed = 0;
    bool unhashed = false;

    if (t->payload && (!t->partition->old_image.present || t->volume.is_current))
        return 0;
    int r = target_open_running(t, &t->source, error);
    if (!t->payload) {
        t->image.size = r == 0 ? t->source->size : 0;
        return r;
    }
    if (plan->kind != PLAN_INSTALL && plan->kind != PLAN_QUERY)
        return 0;

    for (size_t i = 0; i < t->partition->n_operations; i++) {
        const Operation *op = &t->partition->operations[i];
        needed = MAX(needed, extents_end(&op->source) * t->payload->manifest->block_size);
        unhashed |= op->source.n > 0 && !op->has_source_hash;
    }
    /* Without source hashes, only the whole image can tell whether the delta applies. */
    if (t->payload->headers.fallback_url) {
        t->distrust_source = unhashed && preflight_check_old_image(t, gate, error) < 0;
        return gate_pass(gate, error);
    }
    if (r < 0)
        return -1;
    if (t->source->size < needed)
        return error_set(error, ERROR_SOURCE, "%s has %" PRIu64 " bytes, but the delta reads %" PRIu64, t->source->path,
                         t->source->size, needed);
    /* A delta for another system must not cost the previous version. */
    return unhashed ? preflight_check_old_image(t, gate, error)
                    : check_source_sample(t, plan->kind == PLAN_QUERY ? UINT64_MAX : SOURCE_SAMPLE, gate, error);
}

/* What has to come from the fallback cannot stay where it is. */
static bool has_source(const Operation *op, void *userdata) {
    const ApplyContext *context = userdata;
    Error ignored;

    return context->source && operation_check_source(context, op, &ignored) == 0;
}

static int open_target(const Plan *plan, Target *t, Gate *gate, Error *error) {
    ApplyContext context = {.source = t->distrust_source ? NULL : t->source, .gate = gate};
    Blueprint blueprint = {.partition = t->partition, .size = t->image.size, .userdata = &context};

    if (plan->kind != PLAN_INSTALL && plan->kind != PLAN_QUERY)
        return storage_open_installed(&t->volume, &t->device, error);
    if (t->payload) {
        blueprint.block_size = context.block_size = t->payload->manifest->block_size;
        blueprint.has_source = t->payload->headers.fallback_url ? has_source : NULL;
    }
    return storage_open_target(&t->volume, &blueprint, plan->kind == PLAN_INSTALL ? DEVICE_WRITE : DEVICE_READ,
                               &t->device, &t->room, error);
}

static int check_size(const Target *t, Error *error) {
    if (t->device->size < t->image.size)
        return error_set(error, ERROR_NO_SPACE, "%s has %" PRIu64 " bytes, but the image needs %" PRIu64,
                         t->config->device ? t->config->device : t->device->path, t->device->size, t->image.size);
    return 0;
}

/* Such a target cannot be healed in part, so it comes either from the delta or from the fallback. */
static int check_order(const Plan *plan, Target *t, Gate *gate, Error *error) {
    if (!t->device->in_order || !t->payload || (plan->kind != PLAN_INSTALL && plan->kind != PLAN_QUERY))
        return 0;

    int r = storage_check_order(t->volume.config, t->partition, t->payload->manifest->block_size, error);
    if (!t->payload->headers.fallback_url || !t->partition->old_image.present ||
        (r < 0 && error->code != ERROR_NO_SPACE))
        return r;
    if (r == 0 && (partition_formats(t->partition) & t->payload->unfit_formats))
        r = error_set(error, ERROR_SOURCE, "this device cannot compress it as the delta needs");
    if (r < 0 || check_source_sample(t, UINT64_MAX, gate, error) < 0) {
        log_warning("Taking all of partition %s from the full payload: %s.", t->config->name, error->message);
        t->distrust_source = true;
    }
    return gate_pass(gate, error);
}

/* Not in preflight_payload(), whose callers may have no way to the key, or be about to find nothing new. */
static int unlock_payloads(const Config *config, Plan *plan, Error *error) {
    for (size_t i = 0; i < plan->n_payloads; i++) {
        if (decryption_unlock(config, plan->payloads[i]->manifest, error) == 0)
            continue;
        if (plan->kind != PLAN_ACTIVATE && plan->kind != PLAN_POSTINSTALL)
            return -1;
        log_warning("Reading the slot back by its SHA-256, which takes longer: %s.", error->message);
    }
    for (Target *t = plan->targets; t < plan->targets + plan->n_targets; t++)
        if (t->payload)
            target_take_image(t);
    return 0;
}

int preflight_measure(const Config *config, Plan *plan, Error *error) {
    if (unlock_payloads(config, plan, error) < 0)
        return -1;
    for (Target *t = plan->targets; t < plan->targets + plan->n_targets; t++) {
        bool may_heal = t->payload && t->payload->headers.fallback_url;

        if (storage_choose(&t->volume, &t->image, NULL, error) < 0 ||
            (may_heal && open_source(plan, t, NULL, error) < 0) || open_target(plan, t, NULL, error) < 0)
            return error_prefix(error, "partition %s", t->config->name);
    }
    return 0;
}

int preflight_devices(const Config *config, Plan *plan, Gate *gate, Error *error) {
    if (plan->powerwash && config->snapshot.n_partitions > 0)
        return error_advise(error, ERROR_POWERWASH, "install without it, and wipe after 'update-enginectl cleanup'",
                            "POWERWASH would wipe the snapshot that the new system boots from");
    if (preflight_distinct(config, error) < 0 || unlock_payloads(config, plan, error) < 0 ||
        compressors_check(plan, gate, error) < 0)
        return -1;
    for (Target *t = plan->targets; t < plan->targets + plan->n_targets; t++)
        if (storage_choose(&t->volume, &t->image, gate, error) < 0 || open_source(plan, t, gate, error) < 0 ||
            open_target(plan, t, gate, error) < 0 || check_size(t, error) < 0 || check_order(plan, t, gate, error) < 0)
            return error_prefix(error, "partition %s", t->config->name);
    plan->needs_download |= plan_room(plan).is_blank;
    return gate_pass(gate, error) < 0 ? -1 : storage_check_room(config, plan_room(plan), error);
}
