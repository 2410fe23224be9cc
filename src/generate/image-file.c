#include "generate/image-file.h"

#include "base/log.h"
#include "generate/content.h"
#include "payload/bounds.h"

#define STEP ((size_t) (256 * KIB))

typedef struct InputSource {
    Source source;
    const Input *input;
} InputSource;

static int source_read(Source *source, uint64_t offset, void *data, size_t size, Error *error) {
    return input_read(CONTAINER_OF(source, InputSource, source)->input, offset, data, size, error);
}

static int identify(const Input *in, Content *ret, Error *error) {
    _cleanup_free_ uint8_t *head = xmalloc(CONTENT_HEAD_SIZE);

    if (input_read(in, 0, head, CONTENT_HEAD_SIZE, error) < 0)
        return -1;
    *ret = content_identify(head);
    return 0;
}

/* What came out before any damage is judged too. Returns false if there was damage. */
static bool identify_inside(const Input *in, Compression compression, Content *ret, Error *damage) {
    _cleanup_free_ uint8_t *head = NEW(uint8_t, CONTENT_HEAD_SIZE);
    _cleanup_(decoder_freep) Decoder *decoder = NULL;
    InputSource file = {{source_read, in->size}, in};

    bool sound = decoder_new_for_file(compression, &file.source, &decoder, damage) == 0 &&
                 decoder_read(decoder, head, CONTENT_HEAD_SIZE, damage) >= 0;
    *ret = content_identify(head);
    return sound;
}

static int unpack(const Input *in, Compression compression, const char *near, Input **ret, Error *error) {
    _cleanup_(output_done) Output scratch = OUTPUT_INIT;
    _cleanup_(decoder_freep) Decoder *decoder = NULL;
    _cleanup_free_ uint8_t *data = xmalloc(STEP);
    InputSource file = {{source_read, in->size}, in};
    uint64_t size = 0;

    if (output_open_scratch(&scratch, near, error) < 0 ||
        decoder_new_for_file(compression, &file.source, &decoder, error) < 0)
        return -1;
    for (ssize_t n; size <= PARTITION_SIZE_MAX && (n = decoder_read(decoder, data, STEP, error)) != 0;
         size += (uint64_t) n) {
        if (n < 0)
            return error_advise(error, ERROR_GENERIC, "copy or compress it again", "cannot unpack %s: %s", in->path,
                                error->message);
        if (!memory_is_zero(data, (size_t) n) && output_write(&scratch, size, data, (size_t) n, error) < 0)
            return -1;
    }
    if (output_resize(&scratch, size, error) < 0 || input_from_output(&scratch, size, ret, error) < 0)
        return -1;
    set_string(&(*ret)->path, in->path);
    return 0;
}

/* A bootloader unpacks a kernel or an initramfs itself, but nothing mounts a compressed file system. */
static int unpack_if_image(Input **in, Content outside, const char *near, Error *error) {
    const char *path = (*in)->path;
    Input *unpacked = NULL;
    Content inside;
    Error damage;

    bool sound = identify_inside(*in, outside.compression, &inside, &damage);
    if (inside.kind == CONTENT_VOLUME || inside.kind == CONTENT_DISK) {
        log_info("Unpacking %s, which holds %s.", path, inside.name);
        if (unpack(*in, outside.compression, near, &unpacked, error) < 0)
            return -1;
        input_free(*in);
        *in = unpacked;
    } else if (inside.kind != CONTENT_UNKNOWN)
        log_warning(
            "%s holds %s, not an image, and goes into the partition as it is; pass the image itself, or --verbatim.",
            path, inside.name);
    else if (!sound)
        log_warning("%s starts like %s, but %s. It goes into the partition as it is.", path, outside.name,
                    damage.message);
    else
        log_info("%s stays compressed, since it holds no file system.", path);
    return 0;
}

int image_file_open(const char *path, const char *near, Input **ret, Error *error) {
    _cleanup_(input_freep) Input *in = NULL;
    Content content;

    if (input_open_verbatim(path, &in, error) < 0 || identify(in, &content, error) < 0)
        return -1;
    /* A block device holds what a partition holds. */
    if (content.kind == CONTENT_COMPRESSED && !in->is_device && unpack_if_image(&in, content, near, error) < 0)
        return -1;
    if (input_follow_sparse(in, error) < 0 || identify(in, &content, error) < 0)
        return -1;

    if (content.kind == CONTENT_DISK)
        log_warning("%s is a whole disk with %s, and all of it goes into one partition; pass that partition's own "
                    "image, or --verbatim.",
                    path, content.name);
    else if (content.kind == CONTENT_CONTAINER)
        log_warning("%s is %s, and goes into the partition as it is; unpack it first, or pass --verbatim.", path,
                    content.name);
    *ret = TAKE_PTR(in);
    return 0;
}
