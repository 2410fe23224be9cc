/* A suffix "rises" if it is smaller than the next one, and is a "valley" if the one before it does not rise. The order
 * of the valleys gives that of all suffixes, and is found by sorting a text of at most half the size. */

#include "generate/sais.h"

#include "base/memory.h"

#define EMPTY (-1)

typedef struct Text {
    const uint8_t *bytes;
    const int32_t *names; /* in place of bytes, when the text was reduced */
    int32_t size, n_symbols;
    uint8_t *rising; /* a bit for each suffix */
} Text;

static inline int32_t symbol(const Text *t, int32_t i) {
    return t->names ? t->names[i] : t->bytes[i];
}

static inline bool rises(const Text *t, int32_t i) {
    return t->rising[i >> 3] >> (i & 7) & 1;
}

static inline bool is_valley(const Text *t, int32_t i) {
    return i > 0 && rises(t, i) && !rises(t, i - 1);
}

static void classify(Text *t) {
    bool rising = false;

    t->rising = NEW(uint8_t, (size_t) t->size / 8 + 1);
    for (int32_t i = t->size - 2; i >= 0; i--) {
        if (symbol(t, i) != symbol(t, i + 1))
            rising = symbol(t, i) < symbol(t, i + 1);
        t->rising[i >> 3] |= (uint8_t) (rising << (i & 7));
    }
}

static void clear(int32_t *from, const int32_t *to) {
    while (from < to)
        *from++ = EMPTY;
}

/* The suffixes that begin with symbol s lie from [s] to [s + 1]. */
static int32_t *find_buckets(const Text *t) {
    int32_t *bounds = NEW(int32_t, (size_t) t->n_symbols + 1);

    for (int32_t i = 0; i < t->size; i++)
        bounds[symbol(t, i) + 1]++;
    for (int32_t s = 0; s < t->n_symbols; s++)
        bounds[s + 1] += bounds[s];
    return bounds;
}

/* Puts each valley at the end of its bucket, and returns their number. */
static int32_t place_valleys(const Text *t, int32_t *suffixes) {
    _cleanup_free_ int32_t *bounds = find_buckets(t);
    int32_t n = 0;

    clear(suffixes, suffixes + t->size);
    for (int32_t i = 1; i < t->size; i++)
        if (is_valley(t, i)) {
            suffixes[--bounds[symbol(t, i) + 1]] = i;
            n++;
        }
    return n;
}

/* The same, in the order of the reduced text's suffixes, with which the array begins. */
static void place_sorted_valleys(const Text *t, int32_t *suffixes, int32_t n_valleys) {
    _cleanup_free_ int32_t *bounds = find_buckets(t);
    int32_t *valleys = suffixes + t->size - n_valleys;

    for (int32_t i = 1, n = 0; i < t->size; i++)
        if (is_valley(t, i))
            valleys[n++] = i;
    for (int32_t i = 0; i < n_valleys; i++)
        suffixes[i] = valleys[suffixes[i]];
    clear(suffixes + n_valleys, suffixes + t->size);
    for (int32_t i = n_valleys - 1; i >= 0; i--) {
        int32_t valley = suffixes[i];

        suffixes[i] = EMPTY;
        suffixes[--bounds[symbol(t, valley) + 1]] = valley;
    }
}

/* Adds the other suffixes. As far as the valleys are in order, all will be. */
static void induce(const Text *t, int32_t *suffixes) {
    _cleanup_free_ int32_t *bounds = find_buckets(t),
                           *starts = xmemdup(bounds, (size_t) t->n_symbols * sizeof(int32_t));

    /* The last suffix follows from the empty one, which is the smallest. */
    suffixes[starts[symbol(t, t->size - 1)]++] = t->size - 1;
    for (int32_t i = 0, before; i < t->size; i++)
        if ((before = suffixes[i] - 1) >= 0 && !rises(t, before))
            suffixes[starts[symbol(t, before)]++] = before;
    for (int32_t i = t->size - 1, before; i >= 0; i--)
        if ((before = suffixes[i] - 1) >= 0 && rises(t, before))
            suffixes[--bounds[symbol(t, before) + 1]] = before;
}

static bool equal_to_next_valley(const Text *t, int32_t a, int32_t b) {
    for (int32_t i = 0; MAX(a, b) + i < t->size && symbol(t, a + i) == symbol(t, b + i); i++)
        if (i > 0 && (is_valley(t, a + i) || is_valley(t, b + i)))
            return is_valley(t, a + i) && is_valley(t, b + i);
    return false;
}

/* Replaces each stretch between two valleys with its rank. That text goes to the end of the array. */
static Text reduce(const Text *t, int32_t *suffixes, int32_t n_valleys) {
    int32_t n_names = 0, *names = suffixes + t->size;

    for (int32_t i = 0, n = 0; i < t->size; i++)
        if (is_valley(t, suffixes[i]))
            suffixes[n++] = suffixes[i];
    clear(suffixes + n_valleys, names);
    for (int32_t i = 0; i < n_valleys; i++) {
        n_names += i == 0 || !equal_to_next_valley(t, suffixes[i - 1], suffixes[i]);
        /* No two valleys are neighbours. */
        suffixes[n_valleys + suffixes[i] / 2] = n_names - 1;
    }
    for (int32_t i = t->size - 1; i >= n_valleys; i--)
        if (suffixes[i] != EMPTY)
            *--names = suffixes[i];
    return (Text){.names = names, .size = n_valleys, .n_symbols = n_names};
}

static void sort(Text *t, int32_t *suffixes) {
    classify(t);

    int32_t n_valleys = place_valleys(t, suffixes);
    induce(t, suffixes);

    Text reduced = reduce(t, suffixes, n_valleys);
    if (reduced.n_symbols < n_valleys)
        sort(&reduced, suffixes);
    else
        for (int32_t i = 0; i < n_valleys; i++)
            suffixes[reduced.names[i]] = i;

    place_sorted_valleys(t, suffixes, n_valleys);
    induce(t, suffixes);
    free(t->rising);
}

void sais_sort(const uint8_t *data, int32_t *suffixes, int32_t size) {
    if (size > 0)
        sort(&(Text){.bytes = data, .size = size, .n_symbols = UINT8_MAX + 1}, suffixes);
}
