#include "codec/hash-tree.h"

#include <nettle/nettle-meta.h>
#include <nettle/sha1.h>
#include <nettle/sha2.h>
#include <strings.h>

#include "base/memory.h"
#include "base/sha256.h"
#include "codec/blake2b.h"

typedef union HashState {
    struct sha1_ctx sha1;
    struct sha256_ctx sha256;
    struct sha512_ctx sha512;
    Blake2b256 blake2b;
} HashState;

static void blake2b_begin(void *state) {
    blake2b256_init(state);
}

static void blake2b_add(void *state, size_t size, const uint8_t *data) {
    blake2b256_update(state, size, data);
}

/* Its digest function is left out, since nettle 4 changed the type. */
static const struct nettle_hash blake2b = {
    .name = "blake2b-256", .digest_size = BLAKE2B256_SIZE, .init = blake2b_begin, .update = blake2b_add};

static const struct nettle_hash *find_hash(const char *name) {
    const struct nettle_hash *known[] = {&nettle_sha1, &nettle_sha256, &nettle_sha384, &nettle_sha512, &blake2b};

    for (size_t i = 0; i < ELEMENTSOF(known); i++)
        if (strcasecmp(strempty(name), known[i]->name) == 0)
            return known[i];
    return NULL;
}

bool hash_tree_init(HashTree *t, const char *algorithm, const uint8_t *salt, size_t salt_size, size_t block_size,
                    uint64_t data_blocks) {
    *t = (HashTree){
        .hash = find_hash(algorithm), .salt = salt, .salt_size = salt_size, .block_size = block_size, .slot_size = 1};
    if (!t->hash)
        return false;
    while (t->slot_size < t->hash->digest_size)
        t->slot_size *= 2;

    uint64_t count = data_blocks;
    do {
        count = DIV_ROUND_UP(count, hash_tree_fanout(t));
        t->levels[t->n_levels++].count = count;
    } while (count > 1 && t->n_levels < HASH_TREE_LEVELS_MAX);
    for (size_t i = t->n_levels; i-- > 0;) {
        t->levels[i].start = t->blocks;
        t->blocks += t->levels[i].count;
    }
    return true;
}

static void hash_block(const HashTree *t, const HashState *salted, const uint8_t *block, uint8_t *slot) {
    HashState state = *salted;

    t->hash->update(&state, t->block_size, block);
    if (t->hash == &blake2b)
        blake2b256_finish(&state.blake2b, slot);
    else
        NETTLE_DIGEST(t->hash->digest, &state, t->hash->digest_size, slot);
}

void hash_tree_hash(const HashTree *t, const uint8_t *blocks, size_t n, uint8_t *slots) {
    const uint8_t *slot_of_zeros = NULL;
    HashState salted;

    t->hash->init(&salted);
    if (t->salt_size > 0)
        t->hash->update(&salted, t->salt_size, t->salt);
    memset(slots, 0, n * t->slot_size);
    for (; n > 0; n--, blocks += t->block_size, slots += t->slot_size) {
        /* Free space is much of an image. */
        bool zeros = memory_is_zero(blocks, t->block_size);

        if (zeros && slot_of_zeros)
            memcpy(slots, slot_of_zeros, t->slot_size);
        else
            hash_block(t, &salted, blocks, slots);
        if (zeros)
            slot_of_zeros = slots;
    }
}

size_t hash_tree_digest_size(const HashTree *t) {
    return t->hash->digest_size;
}
