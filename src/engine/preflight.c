#include "engine/preflight.h"

#include <inttypes.h>
#include <stdio.h>
#include <time.h>

#include "base/device-name.h"
#include "base/log.h"
#include "base/version.h"
#include "engine/compressors.h"
#include "engine/decryption.h"
#include "fetch/url.h"
#include "payload/apply.h"

#define SOURCE_SAMPLE (32 * MIB)

static int authenticate(const Config *config, Plan *plan, Payload *p, Error *error) {
    const Metadata *m = &p->probe.metadata;

    if (!metadata_is_signed(m) && !config->allow_unsigned)
        return metadata_verify(m, &plan->trust, NULL, error);
    if (!metadata_is_signed(m)) {
        log_warning("Accepting an unsigned payload, because AllowUnsigned=yes.");
        return 0;
    }
    if (trust_is_empty(&plan->trust) && trust_load(&plan->trust, config, error) < 0) {
        if (!config->allow_unsigned)
            return -1;
        log_warning("Not checking the signatures, because AllowUnsigned=yes and %s.", error->message);
        return 0;
    }
    p->signed_ = true;
    return metadata_verify(m, &plan->trust, NULL, error);
}

static Label format_timestamp(int64_t seconds) {
    time_t t = (time_t) seconds;
    char date[32] = "";
    struct tm tm;
    Label label;

    if (t == seconds && gmtime_r(&t, &tm))
        strftime(date, sizeof(date), " (%Y-%m-%d %H:%M UTC)", &tm);
    snprintf(label.s, sizeof(label.s), "%" PRId64 "%s", seconds, date);
    return label;
}

static int check_age(const Config *config, const char *what, int64_t timestamp, Error *error) {
    if (timestamp >= (int64_t) config->build_time)
        return 0;
    return error_set(error, ERROR_DOWNGRADE, "%s is dated %s, which is older than the running system's %s", what,
                     format_timestamp(timestamp).s, format_timestamp((int64_t) config->build_time).s);
}

static int check_downgrade(const Config *config, const Manifest *m, Error *error) {
    if (config->allow_downgrade || config->build_time == 0)
        return 0;
    if (!m->partial)
        return check_age(config, "the payload", m->timestamp, error);

    for (size_t i = 0; i < m->n_partitions; i++) {
        _cleanup_free_ char *what = xasprintf("partition %s", m->partitions[i].name);
        uint64_t version;
        bool dated = parse_u64(m->partitions[i].version, &version) && version <= INT64_MAX;

        if (check_age(config, what, dated ? (int64_t) version : m->timestamp, error) < 0)
            return -1;
    }
    return 0;
}

/* Not error 51, which a poll takes for "nothing new": this device is stuck until somebody offers it the step. */
static int check_min_version(const Config *config, const Manifest *m, Error *error) {
    if (!m->min_version)
        return 0;
    if (isempty(config->version))
        return error_advise(error, ERROR_INCOMPATIBLE, "set IMAGE_VERSION in os-release, or Version=",
                            "the payload needs version %.200s or later, and this system has no version",
                            m->min_version);
    if (version_compare(config->version, m->min_version) < 0)
        return error_advise(error, ERROR_INCOMPATIBLE, "install that version first, and boot it",
                            "the payload needs version %.200s or later, and this system is version %.200s",
                            m->min_version, config->version);
    return 0;
}

/* Whether someone took Compatible=a b for a list. */
static bool is_word_of(const char *word, const char *text) {
    _cleanup_free_ char *copy = xstrdup(text);

    for (char *rest = copy, *found; (found = strsep(&rest, " \t,|"));)
        if (streq(found, word))
            return true;
    return false;
}

static int check_compatible(const Config *config, const Manifest *m, Error *error) {
    _cleanup_free_ char *ours = strv_join(config->compatibles, "' or '"), *theirs = strv_join(m->compatibles, "' or '");
    const char *advice = NULL;

    if (!config->compatible)
        return 0;
    if (!m->compatibles)
        return error_set(error, ERROR_INCOMPATIBLE, "the payload names no compatible string, and this device is '%s'",
                         ours);
    for (char **name = m->compatibles; *name; name++) {
        if (strv_contains(config->compatibles, *name))
            return 0;
        if (is_word_of(*name, config->compatible))
            advice = "use a payload made for this device, or if it has several names, give each a Compatible= line";
    }
    return error_advise(error, ERROR_INCOMPATIBLE, advice, "the payload is for '%.200s', and this device is '%s'",
                        theirs, ours);
}

int preflight_payload(const Config *config, Plan *plan, Payload *p, Error *error) {
    const Metadata *m = &p->probe.metadata;

    if (authenticate(config, plan, p, error) < 0 || metadata_check_properties(m, &p->probe.properties, error) < 0 ||
        metadata_decode(m, &p->manifest, error) < 0 || manifest_check(p->manifest, error) < 0)
        return -1;
    p->id = sha256_of(m->raw.data, m->raw.size);
    payload_hashes_init(&p->cursor.hashes, m);
    /* A download keeps it though nobody asks: a later attempt may, and would have to fetch everything again. */
    p->cursor.hashes.skips_file = !p->probe.properties.has_file_hash && !url_is_http(p->url);

    /* The other kinds may be given the metadata alone. */
    if (plan->kind == PLAN_INSTALL && probe_check_size(&p->probe, p->manifest, error) < 0)
        return -1;
    if (check_compatible(config, p->manifest, error) < 0 || check_downgrade(config, p->manifest, error) < 0)
        return -1;
    return check_min_version(config, p->manifest, error);
}

/* While the stripe hash is cipher text, the read-back goes by the SHA-256. */
static void take_image(Target *t) {
    t->image = t->partition->new_image;
    t->image.has_stripe_hash &= !manifest_is_locked(t->payload->manifest);
}

static int add_targets(const Config *config, Plan *plan, Payload *p, Error *error) {
    for (size_t i = 0; i < p->manifest->n_partitions; i++) {
        const Partition *partition = &p->manifest->partitions[i];
        const PartitionConfig *configured = config_find_partition(config, partition->name);

        if (!configured)
            return error_set(error, ERROR_DEVICE, "the payload has partition %s, which this device lacks",
                             partition->name);
        if (plan_find_target(plan, partition->name))
            return error_advise(error, ERROR_DEVICE, "pass one payload for each partition",
                                "partition %s is in two payloads", partition->name);

        Target *t = APPEND(plan->targets, plan->n_targets);
        *t = (Target){.config = configured, .payload = p, .partition = partition};
        take_image(t);
    }
    if (!plan->version)
        plan->version = p->manifest->version;
    else if (p->manifest->version && !streq(p->manifest->version, plan->version))
        log_warning("The payloads of this update have different versions, %s and %s; it counts as the first.",
                    plan->version, p->manifest->version);
    plan->timestamp = MAX(plan->timestamp, p->manifest->timestamp);
    return 0;
}

int preflight_targets(const Config *config, Plan *plan, Error *error) {
    bool partial = true;
    Sha256 build;

    for (size_t i = 0; i < plan->n_payloads; i++) {
        if (add_targets(config, plan, plan->payloads[i], error) < 0)
            return -1;
        partial &= plan->payloads[i]->manifest->partial;
    }

    sha256_init(&build);
    for (size_t i = 0; i < config->n_partitions; i++) {
        const PartitionConfig *configured = &config->partitions[i];
        const Target *t = plan_find_target(plan, configured->name);

        if (t) {
            sha256_update(&build, strlen(configured->name) + 1, (const uint8_t *) configured->name);
            sha256_update(&build, sizeof(Digest), t->image.hash.bytes);
        } else if (!partial)
            return error_advise(error, ERROR_DEVICE, "add it to the payload, or make a partial update",
                                "the payload lacks partition %s", configured->name);
        else {
            Target *copy = APPEND(plan->targets, plan->n_targets);
            copy->config = configured;
            sha256_init(&copy->copy_hash);
        }
    }
    plan->build = sha256_result(&build);
    for (Target *t = plan->targets; t < plan->targets + plan->n_targets; t++)
        t->volume = (Volume){config, t->config, plan->target_slot};
    return 0;
}

int preflight_distinct(const Config *config, Error *error) {
    for (size_t i = 0; i < N_SLOTS * config->n_partitions; i++)
        if (device_name_check_unique(config->partitions[i / N_SLOTS].path[i % N_SLOTS], error) < 0)
            return -1;
    for (size_t i = 0; i < N_SLOTS * config->n_partitions; i++)
        for (size_t j = 0; j < i; j++) {
            const char *a = config->partitions[j / N_SLOTS].path[j % N_SLOTS],
                       *b = config->partitions[i / N_SLOTS].path[i % N_SLOTS];
            bool one_copy = i / N_SLOTS == j / N_SLOTS && config->partitions[i / N_SLOTS].device;

            if (!one_copy && device_paths_overlap(a, b))
                return error_advise(error, ERROR_DEVICE, "give each slot of each partition its own",
                                    "%s and %s are the same device", a, b);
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

    if (t->payload && !t->partition->old_image.present)
        return 0;
    int r = storage_open_running(&(Volume){t->volume.config, t->config, plan->source_slot}, &t->source, error);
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
    Blueprint blueprint = {.partition = t->partition, .userdata = &context};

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
                         t->config->path[t->volume.slot], t->device->size, t->image.size);
    return 0;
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
            take_image(t);
    return 0;
}

int preflight_measure(const Config *config, Plan *plan, Error *error) {
    if (unlock_payloads(config, plan, error) < 0)
        return -1;
    for (Target *t = plan->targets; t < plan->targets + plan->n_targets; t++) {
        bool may_heal = t->payload && t->payload->headers.fallback_url;

        if ((may_heal && open_source(plan, t, NULL, error) < 0) || open_target(plan, t, NULL, error) < 0)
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
        if (open_source(plan, t, gate, error) < 0 || open_target(plan, t, gate, error) < 0 || check_size(t, error) < 0)
            return error_prefix(error, "partition %s", t->config->name);
    plan->needs_download |= plan_room(plan).is_blank;
    return gate_pass(gate, error) < 0 ? -1 : storage_check_room(config, plan_room(plan), error);
}
