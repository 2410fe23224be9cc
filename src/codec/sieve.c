#include "codec/sieve.h"

#include "base/memory.h"

/* A word for each key lets one offset in a thousand pass, and still fits a processor's cache. */
#define FILTER_LOG_MIN 12u
#define FILTER_LOG_MAX 16u

uint64_t block_key(const uint8_t *data, size_t size) {
    uint64_t key = 0;

    for (size_t i = 0; i < size; i++)
        key = (key + data[i]) * BLOCK_KEY_BASE;
    return key;
}

static int sought_compare(const void *a, const void *b) {
    const Sought *x = a, *y = b;

    return (x->key > y->key) - (x->key < y->key);
}

/* The high bits of a key, which are the well-mixed ones of a product, pick a word of the filter. These are its two bits
 * there. */
static uint64_t filter_bits(uint64_t key) {
    return UINT64_C(1) << (key >> 32) % 64 | UINT64_C(1) << (key >> 38) % 64;
}

void sieve_init(Sieve *s, size_t block_size, Sought *sought, size_t n_sought) {
    unsigned log = FILTER_LOG_MIN;
    uint64_t power = 1;

    while (log < FILTER_LOG_MAX && (size_t) 1 << log < n_sought)
        log++;
    *s = (Sieve){block_size, sought, n_sought, NEW(uint64_t, (size_t) 1 << log), 64 - log, {0}};
    if (n_sought > 0)
        qsort(sought, n_sought, sizeof(Sought), sought_compare);
    for (size_t i = 0; i < n_sought; i++)
        s->filter[sought[i].key >> s->shift] |= filter_bits(sought[i].key);

    for (size_t i = 0; i < block_size; i++)
        power *= BLOCK_KEY_BASE;
    for (size_t byte = 0; byte < ELEMENTSOF(s->leaving); byte++)
        s->leaving[byte] = byte * power;
}

void sieve_done(Sieve *s) {
    free(s->sought);
    free(s->filter);
    *s = (Sieve){0};
}

static void report(const Sieve *s, uint64_t key, size_t offset, SieveHit hit, void *userdata) {
    size_t i = 0;

    for (size_t high = s->n_sought; i < high;) {
        size_t middle = i + (high - i) / 2;
        if (s->sought[middle].key < key)
            i = middle + 1;
        else
            high = middle;
    }
    /* Otherwise a repeating pattern costs its length times the number of its pieces. */
    if (i == s->n_sought || s->sought[i].key != key || s->sought[i].is_over)
        return;

    bool wanted = false;
    for (size_t j = i; j < s->n_sought && s->sought[j].key == key; j++)
        wanted |= hit(userdata, s->sought[j].number, offset);
    if (!wanted)
        s->sought[i].is_over = true;
}

void sieve_scan(const Sieve *s, const uint8_t *data, size_t size, SieveHit hit, void *userdata) {
    if (size < s->block_size)
        return;

    const uint8_t *entering = data + s->block_size;
    const uint64_t *filter = s->filter;
    uint64_t key = block_key(data, s->block_size), previous = ~key;
    unsigned shift = s->shift;

    for (size_t at = 0, last = size - s->block_size;; at++) {
        if ((filter_bits(key) & ~filter[key >> shift]) == 0 && key != previous)
            report(s, key, at, hit, userdata);
        if (at == last)
            return;
        previous = key;
        key = (key + (entering[at] - s->leaving[data[at]])) * BLOCK_KEY_BASE;
    }
}
