#include "recovery/block/verity.h"

#include "codec/hash-tree.h"
#include "recovery/bounds.h"

#define CHUNK_SIZE ((size_t) 256 * 1024)
#define SLOT_SIZE_MAX 64

static uint8_t *level_data(const HashTree *t, uint8_t *tree, size_t level) {
    return tree + t->levels[level].start * RANGE_BLOCK_SIZE;
}

static int hash_data(const HashTree *t, const RangeSet *set, const Device *device, uint8_t *slots, Error *error) {
    _cleanup_free_ uint8_t *chunk = xmalloc(CHUNK_SIZE);
    uint64_t offset;
    size_t size;

    for (RangeCursor c = {.set = set}; ranges_next(&c, CHUNK_SIZE, &offset, &size);) {
        if (device_read(device, offset, chunk, size, error) < 0)
            return -1;
        hash_tree_hash(t, chunk, size / t->block_size, slots);
        slots += size / t->block_size * t->slot_size;
    }
    return 0;
}

int verity_write_tree(const Command *c, const Device *device, Error *error) {
    const HashTreeCommand *spec = c->hash_tree;
    uint8_t root[SLOT_SIZE_MAX];
    HashTree t;

    if (!hash_tree_init(&t, spec->algorithm, spec->salt.data, spec->salt.size, RANGE_BLOCK_SIZE, c->source.blocks))
        return error_set(error, ERROR_GENERIC, "the hash algorithm '%.60s' is not supported", spec->algorithm);
    if (t.blocks > c->target.blocks || t.blocks > IN_MEMORY_MAX / RANGE_BLOCK_SIZE)
        return error_set(error, ERROR_GENERIC, "there is no room for a hash tree of %s",
                         format_size(t.blocks * RANGE_BLOCK_SIZE).s);

    size_t size = (size_t) (t.blocks * RANGE_BLOCK_SIZE);
    _cleanup_free_ uint8_t *tree = NEW(uint8_t, size);
    if (hash_data(&t, &c->source, device, level_data(&t, tree, 0), error) < 0)
        return -1;
    for (size_t level = 0; level < t.n_levels; level++)
        hash_tree_hash(&t, level_data(&t, tree, level), (size_t) t.levels[level].count,
                       level + 1 < t.n_levels ? level_data(&t, tree, level + 1) : root);

    /* Android pads the root hash as it does the others. */
    if (spec->root_hash.size < hash_tree_digest_size(&t) || spec->root_hash.size > t.slot_size ||
        memcmp(root, spec->root_hash.data, spec->root_hash.size) != 0)
        return error_set(error, ERROR_GENERIC, "the hash tree's root is %s, not what the list says",
                         format_hex(root, hash_tree_digest_size(&t)).s);
    return device_write(device, c->target.ranges[0].start * RANGE_BLOCK_SIZE, tree, size, error);
}
