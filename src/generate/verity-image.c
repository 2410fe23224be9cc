#include "generate/verity-image.h"

#include <inttypes.h>

#include "codec/fec.h"
#include "codec/hash-tree.h"
#include "generate/avb.h"
#include "generate/extract.h"
#include "payload/verity.h"

/* veritysetup's superblock. */
enum {
    SUPER_VERSION = 8,
    SUPER_FORMAT = 12,
    SUPER_ALGORITHM = 32,
    SUPER_DATA_BLOCK_SIZE = 64,
    SUPER_HASH_BLOCK_SIZE = 68,
    SUPER_DATA_BLOCKS = 72,
    SUPER_SALT_SIZE = 80,
    SUPER_SALT = 88,
    SUPER_SIZE = SUPER_SALT + 256,
    SUPER_ALIGNMENT = 512,
};

/* The outermost is the last: a file inside the data may be such an image too. It then covers far less than
 * what lies before it. */
static int find_superblock(const Input *in, uint8_t super[SUPER_SIZE], uint64_t *ret_offset, Error *error) {
    uint8_t data[BLOCK];

    for (uint64_t block = input_blocks(in); block-- > 1;) {
        if (input_read(in, block * BLOCK, data, BLOCK, error) < 0)
            return -1;
        for (const uint8_t *s = data; s < data + BLOCK; s += SUPER_ALIGNMENT)
            if (memcmp(s, "verity\0\0", 8) == 0 && read_le(s + SUPER_VERSION, 4) == 1 &&
                read_le(s + SUPER_DATA_BLOCKS, 8) * read_le(s + SUPER_DATA_BLOCK_SIZE, 4) > block * BLOCK / 2) {
                memcpy(super, s, SUPER_SIZE);
                *ret_offset = block * BLOCK + (uint64_t) (s - data);
                return 1;
            }
    }
    return 0;
}

/* Returns 0 for an image without a superblock. */
static int describe_veritysetup(const Input *in, Verity *v, Error *error) {
    uint8_t super[SUPER_SIZE];
    uint64_t offset = 0;
    int found = find_superblock(in, super, &offset, error);

    if (found <= 0)
        return found;

    size_t salt_size = (size_t) read_le(super + SUPER_SALT_SIZE, 2);
    if (read_le(super + SUPER_FORMAT, 4) != 1 || read_le(super + SUPER_DATA_BLOCK_SIZE, 4) != BLOCK ||
        read_le(super + SUPER_HASH_BLOCK_SIZE, 4) != BLOCK || salt_size > SUPER_SIZE - SUPER_SALT)
        return error_advise(error, ERROR_GENERIC, "use format 1 and blocks of 4096 bytes, or leave out --verity",
                            "a device cannot compute the image's hash tree");
    v->algorithm = xstrndup((const char *) super + SUPER_ALGORITHM, SUPER_DATA_BLOCK_SIZE - SUPER_ALGORITHM);
    buffer_append(&v->salt, super + SUPER_SALT, salt_size);
    v->tree_data.count = read_le(super + SUPER_DATA_BLOCKS, 8);
    v->tree.start = offset / BLOCK + 1;
    return 1;
}

static int describe_appended(const Input *in, const VerityOptions *options, Verity *v, Error *error) {
    Digest digest;

    v->algorithm = xstrdup(options->algorithm ? options->algorithm : "sha256");
    v->tree.start = v->tree_data.count = input_blocks(in);
    v->fec_roots = options->fec_roots;
    if (options->has_salt)
        buffer_append(&v->salt, options->salt.data, options->salt.size);
    else if (input_hash(in, in->size, &digest, error) < 0)
        return -1;
    else
        buffer_append(&v->salt, digest.bytes, sizeof(digest.bytes));
    return 0;
}

static int size_tree(Partition *p, HashTree *ret, Error *error) {
    Verity *v = &p->verity;

    /* For one block dm-verity has no tree, and the payload format has one. */
    if (v->tree_data.count < 2)
        return error_set(error, ERROR_GENERIC, "a hash tree needs at least two blocks of data");
    if (!hash_tree_init(ret, v->algorithm, v->salt.data, v->salt.size, BLOCK, v->tree_data.count))
        return error_advise(error, ERROR_GENERIC, "use sha256, or leave out --verity",
                            "a device cannot compute a hash tree with %s", v->algorithm);
    v->tree.count = ret->blocks;
    if (v->fec_roots >= FEC_CODEWORD_SIZE)
        return error_set(error, ERROR_GENERIC, "FEC with %" PRIu32 " roots is not possible", v->fec_roots);
    if (v->fec_roots > 0) {
        v->fec_data.count = v->fec.start = MAX(v->fec.start, extent_end(v->tree));
        v->fec.count = DIV_ROUND_UP(v->fec_data.count, FEC_CODEWORD_SIZE - v->fec_roots) * v->fec_roots;
    }
    return 0;
}

static int compute_in_copy(const Input *in, const Partition *p, const char *near, const Workers *workers, Input **ret,
                           Error *error) {
    _cleanup_(output_done) Output copy = OUTPUT_INIT;

    if (verity_check(p, BLOCK, error) < 0 || output_open_scratch(&copy, near, error) < 0 ||
        input_copy(in, &copy, p->new_image.size, error) < 0)
        return -1;

    Device device = output_as_device(&copy, p->new_image.size);
    if (partition_compute_verity(&(ApplyContext){.block_size = BLOCK, .target = &device}, p, workers, error) < 0)
        return -1;
    return input_from_output(&copy, p->new_image.size, ret, error);
}

static int compare_part(const Input *given, const Input *computed, Extent part, const char *what, const char *advice,
                        Error *error) {
    uint8_t a[BLOCK], b[BLOCK];

    for (uint64_t block = part.start; block < extent_end(part); block++) {
        if (input_read(given, block * BLOCK, a, BLOCK, error) < 0 ||
            input_read(computed, block * BLOCK, b, BLOCK, error) < 0)
            return -1;
        if (memcmp(a, b, BLOCK) != 0)
            return error_advise(error, ERROR_GENERIC, advice,
                                "the image's %s does not match its data at block %" PRIu64, what, block);
    }
    return 0;
}

/* The tree that an image brings along. */
typedef struct OwnTree {
    const char *remake; /* advice for one that is wrong; NULL if there is none */
    Buffer root_hash;   /* empty unless the image tells it */
} OwnTree;

static void own_tree_done(OwnTree *own) {
    buffer_done(&own->root_hash);
}

static int describe(const Input *in, const VerityOptions *options, Verity *v, OwnTree *own, Error *error) {
    int avb = avb_describe_tree(in, v, &own->root_hash, error);
    int found = avb != 0 ? avb : describe_veritysetup(in, v, error);

    if (found <= 0)
        return found < 0 ? -1 : describe_appended(in, options, v, error);
    if (options->algorithm || options->has_salt || options->fec_roots > 0)
        return error_advise(error, ERROR_GENERIC, "leave out --verity-hash, --verity-salt and --verity-fec",
                            "the image has its own hash tree");
    own->remake = avb ? AVB_ADVICE : "run 'veritysetup format' again";
    return 0;
}

int verity_image_prepare(Input **image, const VerityOptions *options, const char *near, const Workers *workers,
                         Partition *p, char **ret_root_hash, Error *error) {
    _cleanup_(input_freep) Input *computed = NULL;
    _cleanup_(own_tree_done) OwnTree own = {0};
    uint8_t top[BLOCK], root[SHA512_DIGEST_SIZE];
    Verity *v = &p->verity;
    HashTree tree;

    if (describe(*image, options, v, &own, error) < 0 || size_tree(p, &tree, error) < 0)
        return -1;
    if (!own.remake)
        p->new_image.size = MAX(extent_end(v->tree), extent_end(v->fec)) * BLOCK;
    if (compute_in_copy(*image, p, near, workers, &computed, error) < 0 ||
        input_read(computed, v->tree.start * BLOCK, top, BLOCK, error) < 0)
        return -1;
    if (own.remake && (compare_part(*image, computed, v->tree, "hash tree", own.remake, error) < 0 ||
                       compare_part(*image, computed, v->fec, "error correction", own.remake, error) < 0))
        return -1;

    size_t root_size = hash_tree_digest_size(&tree);
    hash_tree_hash(&tree, top, 1, root);
    if (own.root_hash.size > 0 && (own.root_hash.size != root_size || memcmp(own.root_hash.data, root, root_size) != 0))
        return error_advise(error, ERROR_GENERIC, own.remake, "the image's root hash does not match its hash tree");
    *ret_root_hash = xstrdup(format_hex(root, root_size).s);
    set_string(&computed->path, (*image)->path);
    input_free(*image);
    *image = TAKE_PTR(computed);
    return 0;
}
