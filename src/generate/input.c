#include "generate/input.h"

#include <errno.h>
#include <fcntl.h>
#include <unistd.h>

#include "base/fileio.h"
#include "base/text.h"
#include "payload/bounds.h"

#define STEP ((size_t) MIB)
#define SPARSE_MAGIC 0xed26ff3a
#define SPARSE_HEADER_SIZE 28
#define SPARSE_CHUNK_HEADER_SIZE 12

enum {
    CHUNK_RAW = 0xcac1,
    CHUNK_FILL,
    CHUNK_SKIP,
    CHUNK_CRC,
};

typedef struct SparseChunk {
    uint64_t start, end;  /* in the expanded image */
    uint64_t file_offset; /* 0 for a chunk that repeats fill */
    uint8_t fill[4];
} SparseChunk;

static int read_exactly(const Input *in, uint64_t offset, void *data, size_t size, Error *error) {
    ssize_t n = pread_full(in->fd, data, size, offset);

    if (n < 0)
        return error_errno(error, ERROR_GENERIC, errno, "cannot read %s", in->path);
    return (size_t) n < size ? error_set(error, ERROR_GENERIC, "%s is cut short", in->path) : 0;
}

static int fail_sparse(const Input *in, Error *error) {
    return error_set(error, ERROR_GENERIC, "%s is a damaged Android sparse image", in->path);
}

static int load_sparse(Input *in, const uint8_t *header, Error *error) {
    uint64_t at = read_le(header + 8, 2), head_size = read_le(header + 10, 2), block_size = read_le(header + 12, 4);
    uint64_t total = read_le(header + 16, 4) * block_size;

    if (read_le(header + 4, 2) != 1 || at < SPARSE_HEADER_SIZE || head_size < SPARSE_CHUNK_HEADER_SIZE ||
        block_size % 4 != 0)
        return fail_sparse(in, error);
    in->sparse = true;
    in->size = 0;
    for (uint64_t left = read_le(header + 20, 4); left > 0; left--) {
        uint8_t head[SPARSE_CHUNK_HEADER_SIZE];

        if (read_exactly(in, at, head, sizeof(head), error) < 0)
            return -1;
        uint64_t type = read_le(head, 2), size = read_le(head + 4, 4) * block_size;
        uint64_t body = type == CHUNK_RAW ? size : type == CHUNK_SKIP ? 0 : 4;
        if (type < CHUNK_RAW || type > CHUNK_CRC || size > total - in->size || read_le(head + 8, 4) != head_size + body)
            return fail_sparse(in, error);

        SparseChunk *chunk = APPEND(in->chunks, in->n_chunks);
        *chunk = (SparseChunk){in->size, in->size + size, type == CHUNK_RAW ? at + head_size : 0, {0}};
        if (type == CHUNK_FILL && read_exactly(in, at + head_size, chunk->fill, sizeof(chunk->fill), error) < 0)
            return -1;
        in->size += size;
        at += head_size + body;
    }
    return in->size == total ? 0 : fail_sparse(in, error);
}

static int check_size(const Input *in, Error *error) {
    if (in->size == 0)
        return error_set(error, ERROR_GENERIC, "%s is empty", in->path);
    if (in->size > PARTITION_SIZE_MAX - BLOCK)
        return error_set(error, ERROR_GENERIC, "%s is too large: the limit is %s", in->path,
                         format_size(PARTITION_SIZE_MAX).s);
    return 0;
}

int input_open_verbatim(const char *path, Input **ret, Error *error) {
    _cleanup_(input_freep) Input *in = NEW(Input, 1);
    struct stat st;

    *in = (Input){.path = xstrdup(path), .fd = open(path, O_RDONLY | O_CLOEXEC | O_NONBLOCK)};
    if (in->fd < 0 || fstat(in->fd, &st) < 0)
        return error_errno(error, ERROR_GENERIC, errno, "cannot open %s", path);
    if (!S_ISREG(st.st_mode) && !S_ISBLK(st.st_mode))
        return error_set(error, ERROR_GENERIC, "%s is neither a regular file nor a block device", path);

    off_t size = lseek(in->fd, 0, SEEK_END);
    if (size < 0)
        return error_errno(error, ERROR_GENERIC, errno, "cannot read %s", path);
    in->size = (uint64_t) size;
    in->is_device = S_ISBLK(st.st_mode);
    if (check_size(in, error) < 0)
        return -1;
    *ret = TAKE_PTR(in);
    return 0;
}

int input_follow_sparse(Input *in, Error *error) {
    uint8_t header[SPARSE_HEADER_SIZE];

    if (input_read(in, 0, header, sizeof(header), error) < 0 ||
        (read_le(header, 4) == SPARSE_MAGIC && load_sparse(in, header, error) < 0))
        return -1;
    return check_size(in, error);
}

int input_from_output(const Output *o, uint64_t size, Input **ret, Error *error) {
    int fd = fcntl(o->fd, F_DUPFD_CLOEXEC, 3);

    if (fd < 0)
        return error_errno(error, ERROR_GENERIC, errno, "cannot read %s", o->path);
    *ret = NEW(Input, 1);
    **ret = (Input){.path = xstrdup(o->path), .fd = fd, .size = size};
    return 0;
}

void input_free(Input *in) {
    if (!in)
        return;
    closep(&in->fd);
    free(in->chunks);
    free(in->path);
    free(in);
}

static int compare_chunk(const void *key, const void *element) {
    const SparseChunk *chunk = element;
    uint64_t offset = *(const uint64_t *) key;

    return offset < chunk->start ? -1 : offset >= chunk->end;
}

static int read_sparse(const Input *in, uint64_t offset, uint8_t *data, size_t size, Error *error) {
    for (size_t n; size > 0; offset += n, data += n, size -= n) {
        const SparseChunk *chunk = bsearch(&offset, in->chunks, in->n_chunks, sizeof(SparseChunk), compare_chunk);

        n = (size_t) MIN(size, chunk->end - offset);
        if (chunk->file_offset > 0) {
            if (read_exactly(in, chunk->file_offset + (offset - chunk->start), data, n, error) < 0)
                return -1;
        } else if (memory_is_zero(chunk->fill, sizeof(chunk->fill)))
            memset(data, 0, n);
        else
            for (size_t i = 0; i < n; i++)
                data[i] = chunk->fill[(offset + i) % sizeof(chunk->fill)];
    }
    return 0;
}

int input_read(const Input *in, uint64_t offset, void *data, size_t size, Error *error) {
    size_t n = offset < in->size ? (size_t) MIN(size, in->size - offset) : 0;

    memset((uint8_t *) data + n, 0, size - n);
    if (in->source)
        return in->source->read(in->source, offset, data, n, error);
    return in->sparse ? read_sparse(in, offset, data, n, error) : read_exactly(in, offset, data, n, error);
}

int input_read_extents(const Input *in, const Extents *extents, Buffer *out, Error *error) {
    uint8_t *data = buffer_extend(out, (size_t) extents_blocks(extents) * BLOCK);

    for (size_t i = 0; i < extents->n; i++) {
        size_t size = (size_t) extents->items[i].count * BLOCK;
        if (input_read(in, extents->items[i].start * BLOCK, data, size, error) < 0)
            return -1;
        data += size;
    }
    return 0;
}

int input_hash(const Input *in, uint64_t size, Digest *ret, Error *error) {
    _cleanup_free_ uint8_t *data = xmalloc(STEP);
    Sha256 hash;

    sha256_init(&hash);
    for (uint64_t at = 0; at < size; at += STEP) {
        size_t n = (size_t) MIN(size - at, STEP);
        if (input_read(in, at, data, n, error) < 0)
            return -1;
        sha256_update(&hash, n, data);
    }
    *ret = sha256_result(&hash);
    return 0;
}

int input_copy(const Input *in, const Output *o, uint64_t size, Error *error) {
    _cleanup_free_ uint8_t *data = xmalloc(STEP);

    for (uint64_t at = 0; at < in->size; at += STEP)
        if (input_read(in, at, data, STEP, error) < 0 ||
            (!memory_is_zero(data, STEP) && output_write(o, at, data, STEP, error) < 0))
            return -1;
    return output_resize(o, size, error);
}

int input_expand(Input *in, const char *near, Error *error) {
    _cleanup_(output_done) Output scratch = OUTPUT_INIT;

    if (!in->sparse)
        return 0;
    if (output_open_scratch(&scratch, near, error) < 0 || input_copy(in, &scratch, in->size, error) < 0)
        return -1;
    closep(&in->fd);
    in->fd = TAKE_FD(scratch.fd);
    in->sparse = false;
    return 0;
}
