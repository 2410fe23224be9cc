/* Functions that patch a whole file or partition. A file is replaced in one step. A partition is overwritten, so its
 * old contents wait in the stash until the new ones are synced. */
#include <errno.h>
#include <sys/statvfs.h>

#include "base/fileio.h"
#include "recovery/block/patch.h"
#include "recovery/block/stash.h"
#include "recovery/bounds.h"
#include "recovery/functions/functions.h"
#include "recovery/functions/output.h"

typedef struct Version {
    size_t size;
    Sha1 hash;
} Version;

/* A file's path, or "EMMC:path:size:hash:size:hash..." with what the start of a partition may hold. */
typedef struct Image {
    char *path;
    bool is_partition;
    Version *versions;
    size_t n_versions;
} Image;

static void image_done(Image *image) {
    free(image->path);
    free(image->versions);
}

static int parse_image_size(Call *call, const char *text, size_t *ret, Error *error) {
    uint64_t value;

    if (!parse_u64(text, &value) || value > IN_MEMORY_MAX)
        return call_refuse(call, error, "'%.60s' is not a size of up to %s", text, format_size(IN_MEMORY_MAX).s);
    *ret = (size_t) value;
    return 0;
}

static int parse_hash(Call *call, const char *text, Sha1 *ret, Error *error) {
    return sha1_parse(text, ret, error) < 0 ? call_abort(call, CAUSE_ARGUMENTS, error) : 0;
}

static int parse_version(Call *call, const char *size, const char *hash, Version *ret, Error *error) {
    return parse_image_size(call, size, &ret->size, error) < 0 ? -1 : parse_hash(call, hash, &ret->hash, error);
}

static int parse_image(Call *call, size_t index, size_t min_versions, Image *ret, Error *error) {
    const char *text = call_text(call, index), *partition = startswith(text, "EMMC:");
    char *rest = ret->path = xstrdup(partition ? partition : text);

    if (startswith(text, "MTD:"))
        return call_refuse(call, error, "MTD partitions are not supported");
    ret->is_partition = partition;
    if (partition)
        strsep(&rest, ":");
    while (partition && rest) {
        const char *size = strsep(&rest, ":"), *hash = strsep(&rest, ":");

        if (parse_version(call, size, hash, APPEND(ret->versions, ret->n_versions), error) < 0)
            return -1;
    }
    if (ret->n_versions < min_versions)
        return call_refuse(call, error, "'%.200s' is not of the form EMMC:device:size:hash", text);
    return 0;
}

static int check_image(Call *call, size_t index, size_t min_versions, Error *error) {
    _cleanup_(image_done) Image image = {0};

    return parse_image(call, index, min_versions, &image, error);
}

static int check_apply_patch(Call *call, size_t index, Error *error) {
    if (index < 2)
        return check_image(call, index, 0, error);
    if (index == 3)
        return parse_image_size(call, call_text(call, index), &(size_t){0}, error);
    return index % 2 == 0 ? parse_hash(call, call_text(call, index), &(Sha1){0}, error) : 0;
}

static int check_apply_patch_check(Call *call, size_t index, Error *error) {
    return index == 0 ? check_image(call, index, 0, error)
                      : parse_hash(call, call_text(call, index), &(Sha1){0}, error);
}

static int check_partition_pair(Call *call, size_t index, Error *error) {
    return index < 2 ? check_image(call, index, 1, error) : 0;
}

static int read_partition(Call *call, const Image *image, size_t size, Buffer *out, Error *error) {
    _cleanup_(device_freep) Device *device = NULL;

    /* The run that wrote it may have been killed before its sync. */
    if (call_open_device(call, image->path, DEVICE_READ, &device, error) < 0 || device_sync(device, error) < 0)
        return -1;
    size = (size_t) MIN(size, device->size);
    return device_read(device, 0, buffer_extend(out, size), size, error);
}

/* Returns 1 if the image holds that version, whose size matters only for a partition. */
static int read_version(Call *call, const Image *image, Version version, Buffer *out, Error *error) {
    buffer_truncate(out, 0);
    if ((image->is_partition ? read_partition(call, image, version.size, out, error)
                             : call_read_file(call, image->path, out, error)) < 0)
        return error->errnum == ENOENT ? 0 : -1;
    return sha1_matches(out, version.hash);
}

/* Returns 1 if the contents with that hash are in the image, or were stashed by a run that was cut off. */
static int find_contents(Call *call, const Image *image, Sha1 hash, Buffer *out, Error *error) {
    Version version = {.hash = hash};

    for (size_t i = 0; i < image->n_versions; i++)
        if (sha1_equal(image->versions[i].hash, hash))
            version = image->versions[i];

    int found = read_version(call, image, version, out, error);
    return found != 0 ? found : stash_load(call_updater(call)->stash_directory, hash, out, error);
}

typedef struct PatchJob {
    Image source, target;
    Version wanted;
    Sha1 old_hash;
    Buffer old, new;
} PatchJob;

static void patch_job_done(PatchJob *job) {
    image_done(&job->source);
    image_done(&job->target);
    buffer_done(&job->old);
    buffer_done(&job->new);
}

static int open_target(Call *call, const PatchJob *job, Output *output, Error *error) {
    const char *root = call_updater(call)->config->recovery.root;
    _cleanup_free_ char *source = NULL;

    if (job->target.is_partition)
        return output_open_partition(output, root, job->target.path, job->new.size, error);
    if (call_check_mounted(call, job->target.path, FOLLOW_ALL, error) < 0 ||
        output_open(output, root, job->target.path, FOLLOW_ALL, job->new.size, error) < 0 ||
        call_resolve(call, job->source.path, FOLLOW_ALL, &source, error) < 0)
        return -1;
    return job->source.is_partition ? 0 : output_inherit(output, source, error);
}

static int patch_and_write(Call *call, PatchJob *job, const Buffer *patch, Error *error) {
    _cleanup_(output_done) Output output = OUTPUT_INIT;
    const char *stash = call_updater(call)->stash_directory;

    buffer_truncate(&job->new, 0);
    if (patch_apply(&job->old, patch, job->wanted.size, job->wanted.hash, &job->new, error) < 0)
        return call_fail_write(call, CAUSE_PATCH, error);
    if (open_target(call, job, &output, error) < 0)
        return call_fail_write(call, CAUSE_OPEN, error);
    if (output.device && stash_save(stash, job->old_hash, &job->old, error) < 0)
        return call_fail_write(call, CAUSE_STASH, error);
    if (output_put(&output, &job->new, error) < 0)
        return call_fail_write(call, CAUSE_WRITE, error);
    stash_remove(stash, job->old_hash);
    return call_return_bool(call, true);
}

/* The arguments from first on are patches, each after the hash of its source, unless the source has only one. */
static int run_patch_job(Call *call, PatchJob *job, size_t first, Error *error) {
    int found = read_version(call, &job->target, job->wanted, &job->new, error);

    if (found > 0) {
        /* The run that replaced a file may have been killed before it synced the directory. */
        call_updater(call)->needs_sync |= !job->target.is_partition;
        return call_return_bool(call, true);
    }
    for (size_t i = first; found == 0 && i < call->n_arguments; i++) {
        if (i + 1 < call->n_arguments && sha1_parse(call_text(call, i++), &job->old_hash, error) < 0)
            return call_abort(call, CAUSE_ARGUMENTS, error);
        found = find_contents(call, &job->source, job->old_hash, &job->old, error);
        if (found > 0)
            return patch_and_write(call, job, &call->arguments[i].bytes, error);
    }
    if (found == 0)
        error_set(error, ERROR_GENERIC, "%s is missing, damaged or of another build", job->source.path);
    return call_fail_write(call, found < 0 ? CAUSE_READ : CAUSE_NONE, error);
}

/* (source, target or "-", target hash, target size, source hash, patch, ...) */
static int run_apply_patch(Call *call, Error *error) {
    _cleanup_(patch_job_done) PatchJob job = {0};

    if (parse_image(call, 0, 0, &job.source, error) < 0 ||
        parse_image(call, streq(call_text(call, 1), "-") ? 0 : 1, 0, &job.target, error) < 0 ||
        parse_version(call, call_text(call, 3), call_text(call, 2), &job.wanted, error) < 0)
        return -1;
    return run_patch_job(call, &job, 4, error);
}

static int parse_partition_pair(Call *call, PatchJob *job, Error *error) {
    if (parse_image(call, 0, 1, &job->target, error) < 0 || parse_image(call, 1, 1, &job->source, error) < 0)
        return -1;
    job->wanted = job->target.versions[0];
    job->old_hash = job->source.versions[0].hash;
    return 0;
}

/* (target, source, patch) */
static int run_patch_partition(Call *call, Error *error) {
    _cleanup_(patch_job_done) PatchJob job = {0};

    return parse_partition_pair(call, &job, error) < 0 ? -1 : run_patch_job(call, &job, 2, error);
}

static int return_found(Call *call, int found, const Error *error) {
    return found < 0 ? call_fail(call, CAUSE_READ, error) : call_return_bool(call, found);
}

static int run_patch_partition_check(Call *call, Error *error) {
    _cleanup_(patch_job_done) PatchJob job = {0};

    if (parse_partition_pair(call, &job, error) < 0)
        return -1;

    int found = read_version(call, &job.target, job.wanted, &job.new, error);
    return return_found(call, found != 0 ? found : find_contents(call, &job.source, job.old_hash, &job.old, error),
                        error);
}

/* (image, hash...). Without hashes, those in a partition's name count, and a file need only be readable. */
static int run_apply_patch_check(Call *call, Error *error) {
    _cleanup_(buffer_done) Buffer contents = {0};
    _cleanup_(image_done) Image image = {0};
    int found = 0;

    if (parse_image(call, 0, 0, &image, error) < 0)
        return -1;
    if (call->n_arguments == 1 && !image.is_partition)
        return call_return_bool(call, call_read_file(call, image.path, &contents, error) == 0);
    for (size_t i = 0; call->n_arguments == 1 && found == 0 && i < image.n_versions; i++)
        found = find_contents(call, &image, image.versions[i].hash, &contents, error);
    for (size_t i = 1; found == 0 && i < call->n_arguments; i++) {
        Sha1 hash;

        if (sha1_parse(call_text(call, i), &hash, error) < 0)
            return call_abort(call, CAUSE_ARGUMENTS, error);
        found = find_contents(call, &image, hash, &contents, error);
    }
    return return_found(call, found, error);
}

static int add_size(_unused_ const char *path, const struct stat *st, const void *userdata, _unused_ Error *error) {
    **(uint64_t *const *) userdata += S_ISREG(st->st_mode) ? (uint64_t) st->st_size : 0;
    return 0;
}

static int run_apply_patch_space(Call *call, Error *error) {
    const Updater *u = call_updater(call);
    uint64_t room = 0;
    struct statvfs fs;
    int64_t needed;

    if (call_integer(call, 0, 0, INT64_MAX, &needed, error) < 0)
        return -1;
    /* What an interrupted run has stashed is part of what the script asks for. */
    if (make_directories(u->stash_directory, 0700, error) < 0 ||
        tree_walk(u->stash_directory, add_size, &(uint64_t *){&room}, error) < 0)
        return call_fail(call, CAUSE_STASH, error);
    if (statvfs(u->stash_directory, &fs) == 0)
        room += (uint64_t) fs.f_bavail * fs.f_frsize;
    if (u->is_retry || room >= (uint64_t) needed)
        return call_return_bool(call, true);
    error_set(error, ERROR_GENERIC, "%s has room for %s, not %s", u->stash_directory, format_size(room).s,
              format_size((uint64_t) needed).s);
    return call_fail(call, CAUSE_STASH, error);
}

/* (data) gives its hash; (data, hash...) gives the one that matches. */
static int run_sha1_check(Call *call, Error *error) {
    Sha1 actual = sha1_of(call_text(call, 0), call->arguments[0].bytes.size), expected;

    if (call->n_arguments == 1)
        return call_return(call, sha1_hex(actual).s);
    for (size_t i = 1; i < call->n_arguments; i++)
        if (sha1_parse(call_text(call, i), &expected, error) == 0 && sha1_equal(actual, expected))
            return call_return(call, call_text(call, i));
    return 0;
}

const Function patch_functions[] = {
    {"apply_patch", run_apply_patch, 6, ANY_NUMBER, FUNCTION_BINARY | FUNCTION_PAIRS, check_apply_patch},
    {"apply_patch_check", run_apply_patch_check, 1, ANY_NUMBER, 0, check_apply_patch_check},
    {"apply_patch_space", run_apply_patch_space, 1, 1, 0, check_not_negative},
    {"patch_partition", run_patch_partition, 3, 3, FUNCTION_BINARY, check_partition_pair},
    {"patch_partition_check", run_patch_partition_check, 2, 2, 0, check_partition_pair},
    {"sha1_check", run_sha1_check, 1, ANY_NUMBER, FUNCTION_BINARY, NULL},
    {0},
};
