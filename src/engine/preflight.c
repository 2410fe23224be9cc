/* The checks of a payload: who made it, for whom, and which partitions it is for. */
#include "engine/preflight.h"

#include <inttypes.h>
#include <stdio.h>
#include <time.h>

#include "base/log.h"
#include "base/version.h"
#include "fetch/url.h"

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
    return error_advise(error, ERROR_DOWNGRADE, timestamp == 0 ? "make it again with --timestamp" : NULL,
                        "%s is dated %s, which is older than the running system's %s", what,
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
        target_take_image(t);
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
        } else if (configured->disk)
            continue; /* both slots share it, so it may simply stay */
        else if (!partial)
            return error_advise(error, ERROR_DEVICE, "add it to the payload, or make a partial update with --partial",
                                "the payload lacks partition %s", configured->name);
        else {
            Target *copy = APPEND(plan->targets, plan->n_targets);
            copy->config = configured;
            sha256_init(&copy->copy_hash);
        }
    }
    plan->build = sha256_result(&build);
    for (Target *t = plan->targets; t < plan->targets + plan->n_targets; t++)
        t->volume = (Volume){.config = config, .partition = t->config, .slot = plan->target_slot};
    return 0;
}
