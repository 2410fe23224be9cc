#include "generate/avb.h"

#define VBMETA_SIZE_MAX (64 * KIB)
#define TAG_HASH_TREE 1

/* Offsets in the three structures. Numbers are big-endian. */
enum {
    FOOTER_MAJOR = 4,
    FOOTER_VBMETA_OFFSET = 20,
    FOOTER_VBMETA_SIZE = 28,
    FOOTER_SIZE = 64,
};

enum {
    VBMETA_AUTHENTICATION_SIZE = 12,
    VBMETA_DESCRIPTORS_OFFSET = 96,
    VBMETA_DESCRIPTORS_SIZE = 104,
    VBMETA_HEADER_SIZE = 256,
};

enum {
    DESCRIPTOR_REST_SIZE = 8,
    DESCRIPTOR_HEADER_SIZE = 16,
    TREE_FORMAT = 16,
    TREE_DATA_SIZE = 20,
    TREE_OFFSET = 28,
    TREE_SIZE = 36,
    TREE_DATA_BLOCK_SIZE = 44,
    TREE_HASH_BLOCK_SIZE = 48,
    TREE_FEC_ROOTS = 52,
    TREE_FEC_OFFSET = 56,
    TREE_FEC_SIZE = 64,
    TREE_ALGORITHM = 72,
    TREE_NAME_SIZE = 104,
    TREE_SALT_SIZE = 108,
    TREE_ROOT_SIZE = 112,
    TREE_NAME = 180,
};

static int fail_damaged(Error *error) {
    return error_advise(error, ERROR_GENERIC, AVB_ADVICE, "the image's AVB footer is damaged");
}

static int describe(const uint8_t *d, uint64_t size, Verity *v, Buffer *root_hash, Error *error) {
    uint64_t salt = TREE_NAME + read_be(d + TREE_NAME_SIZE, 4), salt_size = read_be(d + TREE_SALT_SIZE, 4);
    uint64_t root_size = read_be(d + TREE_ROOT_SIZE, 4), data_size = read_be(d + TREE_DATA_SIZE, 8);
    uint64_t tree = read_be(d + TREE_OFFSET, 8), fec = read_be(d + TREE_FEC_OFFSET, 8);

    if (salt + salt_size + root_size > size)
        return fail_damaged(error);
    if (read_be(d + TREE_FORMAT, 4) != 1 || read_be(d + TREE_DATA_BLOCK_SIZE, 4) != BLOCK ||
        read_be(d + TREE_HASH_BLOCK_SIZE, 4) != BLOCK || (data_size | tree | fec) % BLOCK != 0)
        return error_advise(error, ERROR_GENERIC, "use blocks of 4096 bytes, or leave out --verity",
                            "a device cannot compute the hash tree of the image's AVB footer");
    v->algorithm = xstrndup((const char *) d + TREE_ALGORITHM, TREE_NAME_SIZE - TREE_ALGORITHM);
    v->tree_data.count = data_size / BLOCK;
    v->tree.start = tree / BLOCK;
    if (read_be(d + TREE_FEC_SIZE, 8) > 0) {
        v->fec_roots = (uint32_t) read_be(d + TREE_FEC_ROOTS, 4);
        v->fec.start = fec / BLOCK;
    }
    buffer_append(&v->salt, d + salt, (size_t) salt_size);
    buffer_append(root_hash, d + salt + salt_size, (size_t) root_size);
    return 1;
}

/* The image's own descriptor is the first of its kind, and its tree lies before the vbmeta. Others may follow. */
static int find_descriptor(const uint8_t *d, uint64_t left, uint64_t vbmeta_offset, Verity *v, Buffer *root_hash,
                           Error *error) {
    for (uint64_t size; left >= DESCRIPTOR_HEADER_SIZE; d += size, left -= size) {
        if (read_be(d + DESCRIPTOR_REST_SIZE, 8) > left - DESCRIPTOR_HEADER_SIZE)
            return fail_damaged(error);
        size = DESCRIPTOR_HEADER_SIZE + read_be(d + DESCRIPTOR_REST_SIZE, 8);
        if (read_be(d, 8) != TAG_HASH_TREE)
            continue;
        if (size < TREE_NAME)
            return fail_damaged(error);
        if (read_be(d + TREE_SIZE, 8) == 0 || read_be(d + TREE_OFFSET, 8) >= vbmeta_offset)
            break;
        return describe(d, size, v, root_hash, error);
    }
    return error_advise(error, ERROR_GENERIC, "leave out --verity, or use 'avbtool add_hashtree_footer'",
                        "the image has an AVB footer without a hash tree, and none can go after a footer");
}

int avb_describe_tree(const Input *in, Verity *v, Buffer *root_hash, Error *error) {
    uint8_t footer[FOOTER_SIZE];

    if (in->size < FOOTER_SIZE)
        return 0;
    if (input_read(in, in->size - FOOTER_SIZE, footer, sizeof(footer), error) < 0)
        return -1;
    if (memcmp(footer, "AVBf", 4) != 0)
        return 0;

    uint64_t offset = read_be(footer + FOOTER_VBMETA_OFFSET, 8), size = read_be(footer + FOOTER_VBMETA_SIZE, 8);
    if (read_be(footer + FOOTER_MAJOR, 4) != 1 || offset > in->size || size < VBMETA_HEADER_SIZE ||
        size > VBMETA_SIZE_MAX)
        return fail_damaged(error);

    _cleanup_free_ uint8_t *vbmeta = xmalloc((size_t) size);
    if (input_read(in, offset, vbmeta, (size_t) size, error) < 0)
        return -1;

    uint64_t authentication = read_be(vbmeta + VBMETA_AUTHENTICATION_SIZE, 8);
    uint64_t first = read_be(vbmeta + VBMETA_DESCRIPTORS_OFFSET, 8),
             length = read_be(vbmeta + VBMETA_DESCRIPTORS_SIZE, 8);
    if (memcmp(vbmeta, "AVB0", 4) != 0 || authentication > size || first > size || length > size ||
        VBMETA_HEADER_SIZE + authentication + first + length > size)
        return fail_damaged(error);
    return find_descriptor(vbmeta + VBMETA_HEADER_SIZE + authentication + first, length, offset, v, root_hash, error);
}
