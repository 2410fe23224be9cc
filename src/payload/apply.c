#include "payload/apply.h"

#include <inttypes.h>

#include "base/io-buffer.h"
#include "build-config.h"
#include "codec/bspatch.h"
#include "codec/decoder.h"
#include "codec/lz4diff.h"
#include "codec/puffpatch.h"
#include "codec/repatch.h"

/* Output of up to this size is made in one piece, which spares zstd its window and a copy. */
#define WRITE_BUFFER_MAX (2 * MIB)
/* Patches write in small steps, and gain nothing from a large buffer. */
#define PATCH_BUFFER_MAX (512 * KIB)
#define COPY_BUFFER_MAX (1 * MIB)
/* A patch's source of up to this size is read once and kept. A larger one is read twice: to hash it, and to use it. */
#define SOURCE_IN_MEMORY_MAX (4 * MIB)
#define PREFETCH_MAX (16 * MIB)
/* From this size on, an extent is worth a request of its own. Smaller ones are all queued at once, through the cache.
 */
#define DIRECT_READ_MIN (128 * KIB)
#define HASH_CHUNK (256 * KIB)
#define ZERO_STEP (64 * MIB)
#define BZIP2_STATE (4 * MIB)

/* Source extents as one seekable stream. */
typedef struct Reader {
    Source source;
    const ApplyContext *context;
    const Extents *extents;
    uint64_t *ends; /* each extent's end in the stream */
    bool once;      /* it is read from start to end, into aligned buffers */
} Reader;

/* Target extents as one stream, behind an aligned buffer. */
typedef struct Writer {
    Sink sink;
    const ApplyContext *context;
    const Extent *extent;
    uint64_t within; /* bytes of *extent that are written */
    uint64_t left;   /* bytes that may still be added */
    uint8_t *buffer;
    size_t size, capacity;
} Writer;

static bool reads_directly(const Reader *r, size_t extent) {
    const ApplyContext *c = r->context;

    return r->once && !c->batch && c->block_size % DEVICE_ALIGNMENT == 0 &&
           r->extents->items[extent].count * c->block_size >= DIRECT_READ_MIN;
}

static int reader_read(Source *source, uint64_t offset, void *data, size_t size, Error *error) {
    const Reader *r = CONTAINER_OF(source, Reader, source);
    size_t i = 0;

    for (size_t high = r->extents->n; i < high;) {
        size_t middle = i + (high - i) / 2;
        if (r->ends[middle] <= offset)
            i = middle + 1;
        else
            high = middle;
    }
    for (size_t done = 0; done < size; i++) {
        uint64_t ahead = r->ends[i] - (offset + done);
        size_t n = (size_t) MIN(ahead, size - done);

        if (gate_pass(r->context->gate, error) < 0)
            return -1;
        if (!r->context->source)
            return error_set(error, ERROR_SOURCE, "the source partition is missing");
        if ((reads_directly(r, i) ? device_read_uncached : device_read)(
                r->context->source, extent_end(r->extents->items[i]) * r->context->block_size - ahead,
                (uint8_t *) data + done, n, error) < 0)
            return error_wrap(error, ERROR_SOURCE, "the source is unreadable");
        done += n;
    }
    return 0;
}

static Reader reader_make(const ApplyContext *c, const Extents *extents, bool once) {
    Reader r = {{reader_read, 0}, c, extents, NEW(uint64_t, extents->n), once};

    for (size_t i = 0; i < extents->n; i++) {
        r.ends[i] = r.source.size += extents->items[i].count * c->block_size;
        if (c->source && !c->batch && !reads_directly(&r, i) && r.source.size <= PREFETCH_MAX)
            device_prefetch(c->source, extents->items[i].start * c->block_size,
                            extents->items[i].count * c->block_size);
    }
    return r;
}

static void reader_done(Reader *r) {
    /* The old slot's blocks must not push the running system's files out of the cache. */
    for (size_t i = 0; r->context->source && !r->context->batch && i < r->extents->n; i++)
        if (r->extents->items[i].count > 0 && !reads_directly(r, i))
            device_forget(r->context->source, r->extents->items[i].start * r->context->block_size,
                          r->extents->items[i].count * r->context->block_size);
    free(r->ends);
}

/* An image need not end with a whole block, and neither need its partition. */
static uint64_t within_target(const ApplyContext *c, uint64_t offset, uint64_t size) {
    uint64_t end = offset + size, device_end = c->target->size;

    return offset <= device_end && end > device_end && end - device_end < c->block_size ? device_end - offset : size;
}

/* NULL data stands for zeros. */
static int write_target(const ApplyContext *c, uint64_t offset, const void *data, uint64_t size, Error *error) {
    uint64_t n = within_target(c, offset, size);

    if (gate_pass(c->gate, error) < 0 || (c->batch ? batch_write(c->batch, offset, data, (size_t) n, error)
                                          : data   ? device_write(c->target, offset, data, (size_t) n, error)
                                                   : device_zero(c->target, offset, n, error)) < 0)
        return -1;
    if (c->progress)
        *c->progress += size;
    return 0;
}

static int writer_flush(Writer *w, Error *error) {
    const ApplyContext *c = w->context;

    for (size_t done = 0; done < w->size;) {
        for (; w->within == w->extent->count * c->block_size; w->within = 0)
            w->extent++;

        size_t n = (size_t) MIN(w->extent->count * c->block_size - w->within, w->size - done);
        if (write_target(c, w->extent->start * c->block_size + w->within, w->buffer + done, n, error) < 0)
            return -1;
        w->within += n;
        done += n;
    }
    w->size = 0;
    return 0;
}

static size_t writer_room(const Writer *w) {
    return (size_t) MIN(w->capacity - w->size, w->left);
}

/* Accepts size bytes that were put at buffer + size. */
static int writer_commit(Writer *w, size_t size, Error *error) {
    w->size += size;
    w->left -= size;
    return w->size == w->capacity || w->left == 0 ? writer_flush(w, error) : 0;
}

static int fail_too_long(Error *error) {
    return error_set(error, ERROR_OPERATION, "the data decodes to more bytes than its extents hold");
}

static int writer_write(Sink *sink, const void *data, size_t size, Error *error) {
    Writer *w = CONTAINER_OF(sink, Writer, sink);

    if (size > w->left)
        return fail_too_long(error);
    for (size_t done = 0, n; done < size; done += n) {
        n = MIN(size - done, writer_room(w));
        memcpy(w->buffer + w->size, (const uint8_t *) data + done, n);
        if (writer_commit(w, n, error) < 0)
            return -1;
    }
    return 0;
}

static size_t writer_capacity(const Operation *op, uint32_t block_size) {
    return (size_t) MIN(extents_blocks(&op->target) * block_size, !operation_reads_source(op) ? WRITE_BUFFER_MAX
                                                                  : operation_has_data(op)    ? PATCH_BUFFER_MAX
                                                                                              : COPY_BUFFER_MAX);
}

static Writer writer_make(const ApplyContext *c, const Operation *op) {
    size_t capacity = writer_capacity(op, c->block_size);

    return (Writer){.sink = {writer_write},
                    .context = c,
                    .extent = op->target.items,
                    .left = extents_blocks(&op->target) * c->block_size,
                    .buffer = io_buffer_new(capacity),
                    .capacity = capacity};
}

static void writer_done(Writer *w) {
    io_buffer_free(w->buffer);
}

static int compare_source(const Operation *op, Digest actual, Error *error) {
    if (!op->has_source_hash || digest_equal(&actual, &op->source_hash))
        return 0;

    _cleanup_free_ char *blocks = extents_format(&op->source);
    if (extents_blocks(&op->source) == 1)
        return error_set(error, ERROR_SOURCE, "source block %s differs from the one this delta was made from", blocks);
    /* They have one hash between them. */
    return error_set(error, ERROR_SOURCE,
                     "somewhere among %" PRIu64
                     " source blocks (%s), at least one differs from the image this delta was made from",
                     extents_blocks(&op->source), blocks);
}

static int check_source(Reader *r, const Operation *op, Error *error) {
    _cleanup_io_buffer_ uint8_t *chunk = io_buffer_new(HASH_CHUNK);
    Sha256 hash;

    sha256_init(&hash);
    for (uint64_t at = 0; op->has_source_hash && at < r->source.size; at += HASH_CHUNK) {
        size_t n = (size_t) MIN(r->source.size - at, HASH_CHUNK);
        if (reader_read(&r->source, at, chunk, n, error) < 0)
            return -1;
        sha256_update(&hash, n, chunk);
    }
    return compare_source(op, sha256_result(&hash), error);
}

int operation_check_source(const ApplyContext *c, const Operation *op, Error *error) {
    _cleanup_(reader_done) Reader reader = reader_make(c, &op->source, true);

    return check_source(&reader, op, error);
}

int operation_check_data(const Operation *op, const void *data, Error *error) {
    Digest actual = sha256_of(data, (size_t) op->data_size);

    if (op->data_size > 0 && !digest_equal(&actual, &op->data_hash))
        return error_set(
            error, ERROR_OPERATION_HASH,
            "its data does not match the signed manifest, so the payload is damaged or changed while it was read");
    return 0;
}

static int apply_zero(const ApplyContext *c, const Operation *op, Error *error) {
    for (size_t i = 0; i < op->target.n; i++) {
        uint64_t end = extent_end(op->target.items[i]) * c->block_size;

        for (uint64_t at = op->target.items[i].start * c->block_size; at < end; at += ZERO_STEP)
            if (write_target(c, at, NULL, MIN(end - at, ZERO_STEP), error) < 0)
                return -1;
    }
    return 0;
}

static Compression compression_of(uint32_t type) {
    switch (type) {
    case OP_REPLACE_BZ:
    case OP_SOURCE_BSDIFF:
        return COMPRESSION_BZIP2;
    case OP_REPLACE_XZ:
        return COMPRESSION_XZ;
    case OP_REPLACE_ZSTD:
        return COMPRESSION_ZSTD;
    case OP_BROTLI_BSDIFF:
    case OP_PUFFDIFF:
    case OP_LZ4DIFF_BSDIFF:
    case OP_LZ4DIFF_PUFFDIFF:
    case OP_RECOMPRESS:
        return COMPRESSION_BROTLI;
    default:
        return COMPRESSION_NONE;
    }
}

static int apply_replace(const ApplyContext *c, const Operation *op, const void *data, Error *error) {
    _cleanup_(writer_done) Writer w = writer_make(c, op);
    _cleanup_(decoder_freep) Decoder *own = NULL;
    Decoder **decoder = c->batch ? &c->batch->decoder : &own;
    bool all_zero = true;
    uint8_t extra;
    ssize_t n;

    if (decoder_renew(compression_of(op->type), data, (size_t) op->data_size, decoder, error) < 0)
        return -1;
    while (w.left > 0) {
        n = decoder_read(*decoder, w.buffer + w.size, writer_room(&w), error);
        if (n == 0 && w.left >= c->block_size)
            return error_set(error, ERROR_OPERATION,
                             "the data decodes to %" PRIu64 " bytes fewer than its extents hold", w.left);
        if (n == 0) {
            /* The last block of an image may be incomplete. */
            n = (ssize_t) w.left;
            memset(w.buffer + w.size, 0, (size_t) n);
        }
        all_zero = all_zero && n > 0 && memory_is_zero(w.buffer + w.size, (size_t) n);
        if (n < 0 || writer_commit(&w, (size_t) n, error) < 0)
            return -1;
    }
    n = decoder_read(*decoder, &extra, 1, error);
    if (n == 0 && all_zero && c->zeros)
        *c->zeros = op;
    return n > 0 ? fail_too_long(error) : (int) n;
}

static bool writes_zeros(const ApplyContext *c, const Operation *op) {
    const Operation *known = c->zeros ? *c->zeros : NULL;

    /* DISCARD too: the partition's hash covers those blocks, and a discard need not leave zeros. */
    return !operation_has_data(op) ||
           (known && known->type == op->type && digest_equal(&known->data_hash, &op->data_hash) &&
            extents_blocks(&known->target) == extents_blocks(&op->target));
}

/* Hashed as it is copied: wrong blocks in a slot that is marked unbootable do no harm. */
static int apply_copy(const ApplyContext *c, const Operation *op, Error *error) {
    _cleanup_(reader_done) Reader r = reader_make(c, &op->source, true);
    _cleanup_(writer_done) Writer w = writer_make(c, op);
    Sha256 hash;

    sha256_init(&hash);
    while (w.left > 0) {
        size_t n = writer_room(&w);
        if (reader_read(&r.source, r.source.size - w.left, w.buffer, n, error) < 0)
            return -1;
        if (op->has_source_hash)
            sha256_update(&hash, n, w.buffer);
        if (writer_commit(&w, n, error) < 0)
            return -1;
    }
    return compare_source(op, sha256_result(&hash), error);
}

static bool is_lz4diff(const Operation *op) {
    return op->type == OP_LZ4DIFF_BSDIFF || op->type == OP_LZ4DIFF_PUFFDIFF;
}

static int apply_patch(const ApplyContext *c, const Operation *op, const void *data, Error *error) {
    bool keep = extents_blocks(&op->source) * c->block_size <= SOURCE_IN_MEMORY_MAX;
    _cleanup_(reader_done) Reader r = reader_make(c, &op->source, keep);
    _cleanup_(writer_done) Writer w = writer_make(c, op);
    _cleanup_io_buffer_ uint8_t *kept = NULL;
    MemorySource memory;
    Source *old = &r.source;

    if (keep) {
        size_t size = (size_t) r.source.size;
        kept = io_buffer_new(size);

        if (reader_read(&r.source, 0, kept, size, error) < 0 || compare_source(op, sha256_of(kept, size), error) < 0)
            return -1;
        memory = memory_source(kept, size);
        old = &memory.source;
    } else if (check_source(&r, op, error) < 0)
        return -1;

    if (op->type == OP_RECOMPRESS)
        return repatch(old, data, (size_t) op->data_size, w.left, op->memory, c->gate, &w.sink, error);
#if HAVE_LZ4
    if (is_lz4diff(op))
        return lz4diff_apply(old, data, (size_t) op->data_size, w.left, &w.sink, error);
#endif
    return (op->type == OP_PUFFDIFF ? puffpatch : bspatch)(old, data, (size_t) op->data_size, w.left, &w.sink, error);
}

int operation_apply(const ApplyContext *c, const Operation *op, const void *data, Error *error) {
    if (gate_pass(c->gate, error) < 0)
        return -1;
    if (op->formats & c->unfit_formats)
        return error_set(error, ERROR_SOURCE, "this device cannot compress it as the image has it");
    if (operation_reads_source(op))
        return operation_has_data(op) ? apply_patch(c, op, data, error) : apply_copy(c, op, error);
    return writes_zeros(c, op) ? apply_zero(c, op, error) : apply_replace(c, op, data, error);
}

int operation_check_supported(const Operation *op, Error *error) {
    const char *name = operation_type_name(op->type);

    if (!name)
        return error_set(error, ERROR_OPERATION, "the operation type %" PRIu32 " is unknown", op->type);
    if (op->type == OP_MOVE || op->type == OP_BSDIFF)
        return error_set(error, ERROR_OPERATION, "the operation type %s is obsolete", name);
    if (op->type == OP_ZUCCHINI)
        return error_advise(error, ERROR_OPERATION, "make the payload without it, or use the full payload",
                            "the operation type %s is not supported", name);

    /* Only a patch's data says which compressors it uses, and Android mixes both, so patches need both. */
    Compression needed = compression_of(op->type);
    if (needed == COMPRESSION_BROTLI && compression_is_available(needed))
        needed = COMPRESSION_BZIP2;
    bool lacks_lz4 = is_lz4diff(op) && !HAVE_LZ4;
    if (lacks_lz4 || !compression_is_available(needed))
        return error_advise(error, ERROR_OPERATION, "make the payload without it, or use a build that has it",
                            "the operation type %s needs %s, which this build lacks", name,
                            lacks_lz4 ? "lz4" : compression_name(needed));
    return 0;
}

uint64_t operation_memory(const Operation *op, const void *data, uint32_t block_size) {
    uint64_t output = extents_blocks(&op->target) * block_size, source = extents_blocks(&op->source) * block_size;
    uint64_t buffer = writer_capacity(op, block_size), kept = source <= SOURCE_IN_MEMORY_MAX ? source : HASH_CHUNK;

    /* A decoder touches no more of its window than it has output. */
    switch (op->type) {
    case OP_ZERO:
    case OP_DISCARD:
        return 0;
    case OP_REPLACE:
    case OP_SOURCE_COPY:
        return buffer;
    case OP_REPLACE_BZ:
        return buffer + MIN(4 * output, BZIP2_STATE);
    case OP_REPLACE_XZ:
        return buffer + MIN(output, DECODER_WINDOW_MAX);
    case OP_REPLACE_ZSTD:
        return buffer + (output > buffer ? MIN(output, DECODER_WINDOW_MAX) : 0);
    case OP_RECOMPRESS:
        return buffer + kept + op->memory;
    case OP_PUFFDIFF:
        return buffer + kept + puffpatch_memory(data, (size_t) op->data_size, source, output);
#if HAVE_LZ4
    case OP_LZ4DIFF_BSDIFF:
    case OP_LZ4DIFF_PUFFDIFF:
        return buffer + kept + lz4diff_memory(data, (size_t) op->data_size, source, output);
#endif
    default:
        return buffer + kept + bspatch_memory(data, (size_t) op->data_size, output);
    }
}
