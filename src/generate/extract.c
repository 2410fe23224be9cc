#include "generate/extract.h"

#include <inttypes.h>

#include "generate/blocks.h"
#include "payload/cipher.h"
#include "payload/verity.h"

typedef struct Extraction {
    const PayloadFile *file;
    const Partition *partition;
    ApplyContext context;
    size_t first_step;
} Extraction;

/* An old image, as a device. */
typedef struct OldImage {
    Input *input;

    Device device;
} OldImage;

static void old_image_done(OldImage *old) {
    input_free(old->input);
}

static int open_old_image(OldImage *old, const Partition *p, const char *folder, const char *near, Error *error) {
    static const char advice[] = "name the folder with the old images in --old";
    struct stat st;

    if (!folder)
        return error_advise(error, ERROR_SOURCE, advice, "it is a delta");
    if (stat(folder, &st) < 0 || !S_ISDIR(st.st_mode))
        return error_advise(error, ERROR_SOURCE, advice, "%s is no folder that could hold %s.img", folder, p->name);

    _cleanup_free_ char *path = xasprintf("%s/%s.img", folder, p->name);
    if (input_open_verbatim(path, &old->input, error) < 0 || input_follow_sparse(old->input, error) < 0 ||
        input_expand(old->input, near, error) < 0)
        return -1;
    old->device = (Device){.path = old->input->path, .fd = old->input->fd, .direct_fd = -1, .size = old->input->size};

    return 0;
}

static bool reads_source(const Partition *p) {
    for (size_t i = 0; i < p->n_operations; i++)
        if (operation_reads_source(&p->operations[i]))
            return true;
    return false;
}

static int operation_task(void *userdata, size_t index, Error *error) {
    const Extraction *x = userdata;
    const Operation *op = &x->partition->operations[index];
    _cleanup_free_ uint8_t *data = NULL;

    if (payload_file_read(x->file, op, &data, error) == 0 &&
        operation_decrypt(x->file->manifest, op, data, error) == 0 &&
        operation_apply(&x->context, op, data, error) == 0)
        return 0;
    if (error->code == ERROR_SOURCE && !error->advice)
        error->advice = "use the images that this delta was made from";
    return error_prefix(error, "operation %zu", index);
}

static int verity_task(void *userdata, size_t index, Error *error) {
    const Extraction *x = userdata;

    return verity_step_run(&x->context, x->partition, x->first_step + index, error);
}

int partition_compute_verity(const ApplyContext *c, const Partition *p, const Workers *workers, Error *error) {
    size_t n_steps = verity_step_count(p, c->block_size);
    Extraction x = {.partition = p, .context = *c};

    for (size_t end = 0; end < n_steps; x.first_step = end) {
        while (end < n_steps &&
               verity_step_stage(p, c->block_size, end) == verity_step_stage(p, c->block_size, x.first_step))
            end++;
        if (workers_run(workers, NULL, end - x.first_step, verity_task, &x, error) < 0)
            return -1;
    }
    return 0;
}

static int check_image(const Output *out, const Image *image, const Workers *workers, Error *error) {
    _cleanup_(input_freep) Input *in = NULL;
    _cleanup_(blocks_done) Blocks actual = {0};

    if (input_from_output(out, image->size, &in, error) < 0 ||
        blocks_scan(in, image->size, image->has_stripe_hash, workers, NULL, &actual, error) < 0)
        return -1;
    if (!digest_equal(&actual.hash, &image->hash))
        return error_advise(error, ERROR_TARGET_HASH, "check the payload and, for a delta, the old image",
                            "the result has the SHA-256 %s instead of %s", DIGEST_HEX(actual.hash),
                            DIGEST_HEX(image->hash));
    if (image->has_stripe_hash && !digest_equal(&actual.stripe_hash, &image->stripe_hash))
        return error_advise(
            error, ERROR_TARGET_HASH, "make the payload again",
            "the result has the right SHA-256 but not the manifest's stripe hash, so devices refuse it");
    return 0;
}

static int extract(Extraction *x, const char *old_folder, const char *path, const Workers *workers, Error *error) {
    const Partition *p = x->partition;
    _cleanup_(old_image_done) OldImage old = {0};
    _cleanup_(output_done) Output out = OUTPUT_INIT;
    _cleanup_free_ char *label = xasprintf("Extracting %s", p->name);
    uint32_t block_size = x->file->manifest->block_size;
    uint64_t size = ROUND_UP(p->new_image.size, block_size);

    if ((reads_source(p) && open_old_image(&old, p, old_folder, path, error) < 0) ||
        output_open(&out, path, error) < 0 || output_resize(&out, size, error) < 0)
        return -1;

    Device target = output_as_device(&out, size);
    x->context = (ApplyContext){.block_size = block_size, .source = old.input ? &old.device : NULL, .target = &target};
    if (workers_run(workers, label, p->n_operations, operation_task, x, error) < 0 ||
        partition_compute_verity(&x->context, p, workers, error) < 0 ||
        output_resize(&out, p->new_image.size, error) < 0 || check_image(&out, &p->new_image, workers, error) < 0)
        return -1;
    return output_commit(&out, error);
}

int partition_extract(const PayloadFile *f, const Partition *p, const char *old_folder, const char *folder,
                      const Workers *workers, Error *error) {
    _cleanup_free_ char *path = xasprintf("%s/%s.img", folder, p->name);

    if (recompression_find_unfit(&f->manifest->recompression, partition_formats(p), NULL, error) != 0) {
        error->advice = "extract it with the libraries that it was made with";
        return error_prefix(error, "partition %s", p->name);
    }
    if (extract(&(Extraction){.file = f, .partition = p}, old_folder, path, workers, error) < 0)
        return error_prefix(error, "partition %s", p->name);
    return 0;
}

static int source_task(void *userdata, size_t index, Error *error) {
    const Extraction *x = userdata;

    return operation_check_source(&x->context, &x->partition->operations[index], error);
}

int partition_check_source(const PayloadFile *f, const Partition *p, const char *old_folder, const Workers *workers,
                           Error *error) {
    _cleanup_(old_image_done) OldImage old = {0};
    _cleanup_free_ char *scratch = scratch_path_private();
    Extraction x = {.partition = p, .context = {.block_size = f->manifest->block_size, .source = &old.device}};

    if (reads_source(p) && (open_old_image(&old, p, old_folder, scratch, error) < 0 ||
                            workers_run(workers, NULL, p->n_operations, source_task, &x, error) < 0))
        return error_prefix(error, "partition %s", p->name);
    return 0;
}
