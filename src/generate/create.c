#include "generate/create.h"

#include <inttypes.h>
#include <strings.h>

#include "base/log.h"
#include "generate/build.h"
#include "generate/draft.h"
#include "generate/encrypt.h"
#include "generate/image-file.h"
#include "generate/verity-image.h"
#include "payload/bounds.h"

/* A device holds some 400 bytes for each, so larger images get larger pieces instead of more. */
#define ADAPTIVE_OPERATIONS_MAX 32768

/* The minor versions that brought each feature. */
enum {
    MINOR_BROTLI = 4,
    MINOR_PUFFDIFF,
    MINOR_VERITY,
    MINOR_PARTIAL,
};

typedef struct Images {
    Input *new_input, *old_input;
} Images;

typedef struct Creation {
    const CreateSpec *spec;
    const Workers *workers;
    Manifest *manifest;
    Images *images;
    Spool spool;
    char *near; /* scratch files go beside this path */
} Creation;

static void creation_done(Creation *c) {
    for (size_t i = 0; i < c->spec->n_partitions; i++) {
        input_free(c->images[i].new_input);
        input_free(c->images[i].old_input);
    }
    free(c->images);
    free(c->near);
    manifest_free(c->manifest);
    output_done(&c->spool.file);
}

static uint32_t minor_version(const Manifest *m) {
    uint32_t minor = m->partial ? MINOR_PARTIAL : MINOR_BROTLI;

    for (const Partition *p = m->partitions; p < m->partitions + m->n_partitions; p++) {
        if (p->verity.tree.count > 0)
            minor = MAX(minor, MINOR_VERITY);
        for (size_t i = 0; i < p->n_operations; i++)
            if (p->operations[i].type == OP_PUFFDIFF)
                minor = MAX(minor, MINOR_PUFFDIFF);
    }
    return manifest_is_delta(m) ? minor : MINOR_VERSION_FULL;
}

static int open_image(const Creation *c, const char *path, bool verbatim, Input **ret, Error *error) {
    if (device_paths_overlap(path, c->spec->output))
        return error_advise(error, ERROR_GENERIC, "name another output", "the payload would replace the image %s",
                            path);
    return verbatim ? input_open_verbatim(path, ret, error) : image_file_open(path, c->near, ret, error);
}

static int describe_partition(const Creation *c, size_t index, Error *error) {
    const PartitionSpec *spec = &c->spec->partitions[index];
    Partition *p = &c->manifest->partitions[index];
    Images *images = &c->images[index];

    p->name = xstrdup(spec->name);
    if (open_image(c, spec->new_path, spec->verbatim, &images->new_input, error) < 0 ||
        (spec->old_path && open_image(c, spec->old_path, spec->verbatim, &images->old_input, error) < 0))
        return -1;
    p->new_image = (Image){.present = true, .size = images->new_input->size};
    if (images->old_input)
        p->old_image = (Image){.present = true, .size = images->old_input->size};
    if (c->spec->android && p->new_image.size % BLOCK != 0) {
        log_info("Padding %s with zeros to a whole block, as Android expects.", spec->new_path);
        p->new_image.size = ROUND_UP(p->new_image.size, BLOCK);
    }

    /* Android judges a partial update's age by this, and not by the manifest's timestamp. */
    if (c->spec->partial)
        p->version = xasprintf("%" PRId64, c->spec->timestamp);
    p->postinstall = spec->postinstall;
    p->postinstall_optional = spec->postinstall_optional;
    set_string(&p->postinstall_path, spec->postinstall);
    set_string(&p->filesystem, spec->filesystem);
    return 0;
}

/* All but the operations, so that a mistake shows before the long work. */
static int describe(const Creation *c, Error *error) {
    Manifest *m = c->manifest;

    if (c->spec->n_partitions > PARTITIONS_MAX)
        return error_set(error, ERROR_GENERIC, "a payload holds at most %d partitions", PARTITIONS_MAX);
    *m = (Manifest){.block_size = BLOCK,
                    .partial = c->spec->partial,
                    .timestamp = c->spec->timestamp,
                    .partitions = NEW(Partition, c->spec->n_partitions),
                    .n_partitions = c->spec->n_partitions};
    /* Of two equal ones the later stays, since the last is special. */
    for (char **name = c->spec->compatibles; name && *name; name++)
        if (!strv_contains(name + 1, *name))
            strv_add(&m->compatibles, *name);
    if (strv_length(m->compatibles) > COMPATIBLES_MAX)
        return error_set(error, ERROR_GENERIC, "a payload holds at most %d compatible strings", COMPATIBLES_MAX);
    if (strv_length(m->compatibles) > 1)
        log_info("Engines of version 1.0 see only the last compatible string, '%s'.", strv_last(m->compatibles));
    set_string(&m->version, c->spec->version);
    set_string(&m->min_version, c->spec->min_version);
    if (m->min_version)
        log_info(
            "Engines of version 1.0 refuse a payload with a minimum version (error 45), whatever system they run on.");
    if (c->spec->recipients.n_keys > 0)
        log_info("Engines of version 1.0 refuse an encrypted payload (error 45).");
    for (size_t i = 0; i < m->n_partitions; i++)
        if (describe_partition(c, i, error) < 0)
            return -1;
    m->minor = minor_version(m);
    return manifest_check(m, error);
}

static void build_done(Build *b) {
    blocks_done(&b->new_blocks);
}

static int prepare_verity(const Creation *c, size_t index, Error *error) {
    const CreateSpec *spec = c->spec;
    Partition *p = &c->manifest->partitions[index];
    Verity *v = &p->verity;

    if (verity_image_prepare(&c->images[index].new_input, &spec->verity, c->near, c->workers, p,
                             &spec->partitions[index].root_hash, error) < 0)
        return -1;

    bool too_new = strcasecmp(v->algorithm, "sha384") == 0 || strcasecmp(v->algorithm, "blake2b-256") == 0;
    if (too_new)
        log_info("The hash tree of %s stays in the payload, since engines of version 1.0 cannot compute %s.", p->name,
                 v->algorithm);
    /* Android's full payloads carry both as ordinary data. */
    if (too_new || (spec->android && !p->old_image.present))
        v->tree = v->fec = (Extent){0};
    return 0;
}

static size_t share_of_operations(const Manifest *m, const Partition *p) {
    uint64_t total = 0;

    for (size_t i = 0; i < m->n_partitions; i++)
        total += m->partitions[i].new_image.size;
    return (size_t) (ADAPTIVE_OPERATIONS_MAX * p->new_image.size / MAX(total, 1));
}

static int build_partition(Creation *c, size_t index, Error *error) {
    Partition *p = &c->manifest->partitions[index];
    Images *images = &c->images[index];

    if (c->spec->partitions[index].verity && prepare_verity(c, index, error) < 0)
        return -1;

    _cleanup_(build_done) Build b = {
        .workers = c->workers,
        .spool = &c->spool,
        .android = c->spec->android,
        .fast = c->spec->fast,
        .partition = p,
        .new_input = images->new_input,
        .old_input = images->old_input,
        .recompress_memory = c->spec->recompress_memory,
        .recompression = &c->manifest->recompression,
    };
    if (blocks_scan(b.new_input, p->new_image.size, true, c->workers, build_label(&b, "Reading").s, &b.new_blocks,
                    error) < 0)
        return -1;
    p->new_image.hash = b.new_blocks.hash;
    p->new_image.stripe_hash = b.new_blocks.stripe_hash;
    p->new_image.has_stripe_hash = !c->spec->android;
    if (c->spec->adaptive)
        return input_expand(images->new_input, c->near, error) < 0
                   ? -1
                   : build_adaptive(&b, share_of_operations(c->manifest, p), error);
    if (!images->old_input)
        return build_full(&b, error);
    /* libext2fs reads the files itself. */
    if (input_expand(images->old_input, c->near, error) < 0 || input_expand(images->new_input, c->near, error) < 0)
        return -1;
    return build_delta(&b, error);
}

/* Numbers the data as the payload will have it, and returns where it is in the spool. */
static ByteRange *order_data(Manifest *m, size_t *ret_n) {
    ByteRange *ranges = NULL;
    uint64_t offset = 0;

    *ret_n = 0;
    for (Partition *p = m->partitions; p < m->partitions + m->n_partitions; p++)
        for (Operation *op = p->operations; op < p->operations + p->n_operations; op++)
            if (op->data_size > 0) {
                *APPEND(ranges, *ret_n) = (ByteRange){op->data_offset, op->data_size};
                op->data_offset = offset;
                offset += op->data_size;
            }
    return ranges;
}

static int finish(const Creation *c, const Signers *signers, Error *error) {
    _cleanup_(metadata_done) Metadata metadata = {0};
    _cleanup_(manifest_freep) Manifest *decoded = NULL;
    _cleanup_(output_done) Output encrypted = OUTPUT_INIT;
    size_t n_ranges;
    _cleanup_free_ ByteRange *ranges = order_data(c->manifest, &n_ranges);
    int fd = c->spool.file.fd;

    if (c->spec->recipients.n_keys > 0) {
        if (output_open_scratch(&encrypted, c->near, error) < 0 ||
            payload_encrypt(c->manifest, &c->spec->recipients, fd, ranges, &encrypted, c->workers, error) < 0)
            return -1;
        fd = encrypted.fd;
        for (uint64_t i = 0, at = 0; i < n_ranges; at += ranges[i++].size)
            ranges[i].offset = at;
    }
    c->manifest->minor = minor_version(c->manifest);
    metadata_build(&metadata, c->manifest, 0);
    /* As a device will see it. */
    if (metadata_decode(&metadata, &decoded, error) < 0 || manifest_check(decoded, error) < 0)
        return -1;

    Draft draft = {decoded, &metadata, fd, ranges, n_ranges};
    return draft_write(&draft, signers, c->spec->output, c->spec->zip, error);
}

static void warn_of_android_refusals(const CreateSpec *spec, const Signers *signers) {
    if (spec->timestamp == 0)
        log_warning("Android refuses a payload without a timestamp as a downgrade (error 51); pass --timestamp.");
    if (signers->n == 0)
        log_warning("Android refuses a payload that is not signed (error 39); pass --key, or sign it later.");
    for (const Signer *s = signers->items; s && s < signers->items + signers->n; s++) {
        unsigned bits = 0;

        if (gnutls_pubkey_get_pk_algorithm(s->public_key, &bits) == GNUTLS_PK_RSA && bits != 2048 && bits != 4096)
            log_warning(
                "Android refuses the signature of key %s, which is RSA-%u (error 26); use RSA-2048, RSA-4096 or P-256.",
                key_fingerprint(s->public_key).s, bits);
    }
}

static int check_android_keys(const Signers *signers, Error *error) {
    for (const Signer *s = signers->items; s && s < signers->items + signers->n; s++)
        if (key_kind(s->public_key) != KEY_RSA && key_kind(s->public_key) != KEY_P256)
            return error_advise(error, ERROR_GENERIC, "use RSA-2048, RSA-4096 or P-256, or leave out --android",
                                "key %s is P-384 or Ed25519, which does not go with --android",
                                key_fingerprint(s->public_key).s);
    return 0;
}

static int open_spool(Creation *c, Error *error) {
    _cleanup_(output_done) Output trial = OUTPUT_INIT;

    /* So that a wrong output shows before the long work. */
    if (output_open(&trial, c->spec->output, error) < 0)
        return -1;
    /* The output may be on the very stick or web server that is not to see the images. */
    c->near = c->spec->recipients.n_keys > 0 ? scratch_path_private() : xstrdup(trial.path);
    return output_open_scratch(&c->spool.file, c->near, error);
}

int payload_create(const CreateSpec *spec, const Signers *signers, const Workers *workers, Error *error) {
    _cleanup_(creation_done)
        Creation c = {spec, workers, NEW(Manifest, 1), NEW(Images, spec->n_partitions), {OUTPUT_INIT, 0}, NULL};

    if (spec->android && check_android_keys(signers, error) < 0)
        return -1;
    if (open_spool(&c, error) < 0 || describe(&c, error) < 0)
        return -1;
    if (spec->android)
        warn_of_android_refusals(spec, signers);
    for (size_t i = 0; i < spec->n_partitions; i++)
        if (build_partition(&c, i, error) < 0)
            return error_prefix(error, "partition %s", spec->partitions[i].name);
    if (c.manifest->recompression.n_compressors > 0)
        log_info("Engines of version 1.0 refuse a payload that recompresses (error 28).");
    return recompression_seal(&c.manifest->recompression, error) < 0 ? -1 : finish(&c, signers, error);
}
