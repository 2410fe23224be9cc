#pragma once

/* Reads images. */

#include "base/memory.h"
#include "base/sha256.h"
#include "codec/stream.h"
#include "generate/output.h"
#include "payload/extent.h"

/* The block size of the payloads that we make. */
#define BLOCK ((size_t) 4096)

/* An image to read: a file, a block device, or what an Android sparse image expands to. Safe from any thread. */
typedef struct Input {
    char *path;
    int fd;
    uint64_t size;
    bool is_device, sparse;
    struct SparseChunk *chunks;
    size_t n_chunks;
    Source *source; /* in place of the file, for data that exists only as a view of another */
} Input;

int input_open_verbatim(const char *path, Input **ret, Error *error);
/* From now on, an Android sparse image reads as what it expands to. */
int input_follow_sparse(Input *in, Error *error);
/* Reads the first size bytes of an output that is still open. */
int input_from_output(const Output *o, uint64_t size, Input **ret, Error *error);
/* Turns an Android sparse image into a plain one, in a scratch file beside the given path. */
int input_expand(Input *in, const char *near, Error *error);
void input_free(Input *in);
DEFINE_CLEANUP(Input *, input_free);

/* Zeros follow the end of the image. */
int input_read(const Input *in, uint64_t offset, void *data, size_t size, Error *error);
/* Appends the blocks. */
int input_read_extents(const Input *in, const Extents *extents, Buffer *out, Error *error);
/* Of the first size bytes. */
int input_hash(const Input *in, uint64_t size, Digest *ret, Error *error);
/* Copies the image into an empty output, leaving holes for zeros, and gives that the size. */
int input_copy(const Input *in, const Output *o, uint64_t size, Error *error);

/* For qsort(). */
static inline int compare_u64(const void *a, const void *b) {
    uint64_t x = *(const uint64_t *) a, y = *(const uint64_t *) b;

    return (x > y) - (x < y);
}

static inline size_t input_blocks(const Input *in) {
    return (size_t) DIV_ROUND_UP(in->size, BLOCK);
}
