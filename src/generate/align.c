/* In two passes. The first finds seeds, exact matches, with a suffix array. Each suggests a shift between the old
 * data and the new. The second follows the recent shifts side by side and takes the cheapest path through them. */

#include "generate/align.h"

#include <endian.h>

#include "build-config.h"
#include "generate/sais.h"

#if HAVE_DIVSUFSORT
#include <divsufsort.h>
#endif

#define SEED_MIN ((size_t) 8)
/* How many bytes the last seed's shift must get wrong before another is worth a look. */
#define SEED_ADVANTAGE_MIN 3
#define FILTER_BITS_PER_BYTE 16
#define RIVALS_MAX 16
#define RIVAL_WINDOW 128
#define REACH_BACK_LOSS_MAX 8
#define TRACKS_MAX 16
/* A shift is dropped after this many bytes in which it was of no use. */
#define TRACK_IDLE_MAX 2048
#define NO_SHIFT INT32_MIN

/* What things cost in the compressed patch, in sixteenths of a bit. Fitted on updates of Debian. */
#define COST_SWITCH 400
#define COST_SEEK_BIT 22
#define COST_LEAVE 100
#define COST_EQUAL 2
#define COST_DIFFERENT 155
#define COST_DIFFERENT_AGAIN 50 /* by the same amount as one of the last bytes that differed */
#define COST_RUN_END 70
#define COST_LITERAL 90
#define COST_LITERAL_REPEATED 10

typedef struct Seed {
    size_t start;
    int32_t shift; /* old offset less new offset */
} Seed;

typedef struct Finder {
    const Buffer *old, *new;
    int32_t *suffixes;
    uint8_t *filter; /* a bit for the hash of each SEED_MIN bytes of the old data, which spares most searches */
    unsigned filter_bits;
    Seed *seeds;
    size_t n_seeds;
} Finder;

/* The cheapest way to the current byte that ends with this shift, or with literals. */
typedef struct Track {
    int32_t shift;
    uint32_t start, useful_at;
    uint32_t differences; /* the last four */
    bool differed;
    int64_t cost;
} Track;

/* How the cheapest path to a byte ends. */
typedef struct Link {
    int32_t shift;
    uint32_t start;
} Link;

static void finder_done(Finder *f) {
    free(f->suffixes);
    free(f->filter);
    free(f->seeds);
}

static size_t filter_slot(const Finder *f, const uint8_t *data) {
    uint64_t word;

    memcpy(&word, data, sizeof(word));
    return (size_t) (le64toh(word) * UINT64_C(0x9e3779b97f4a7c15) >> (64 - f->filter_bits));
}

static void finder_prepare(Finder *f) {
    f->suffixes = NEW(int32_t, f->old->size);
#if HAVE_DIVSUFSORT
    /* It fails only for lack of memory. */
    if (divsufsort(f->old->data, f->suffixes, (int32_t) f->old->size) != 0)
        abort();
#else
    sais_sort(f->old->data, f->suffixes, (int32_t) f->old->size);
#endif
    for (f->filter_bits = 3; (size_t) 1 << f->filter_bits < f->old->size * FILTER_BITS_PER_BYTE / 2;)
        f->filter_bits++;
    f->filter = NEW(uint8_t, (size_t) 1 << (f->filter_bits - 3));
    for (size_t i = 0; i + SEED_MIN <= f->old->size; i++) {
        size_t slot = filter_slot(f, f->old->data + i);
        f->filter[slot / 8] |= (uint8_t) (1 << slot % 8);
    }
}

static size_t common_prefix(const uint8_t *a, const uint8_t *b, size_t from, size_t limit) {
    while (from + 8 <= limit && memcmp(a + from, b + from, 8) == 0)
        from += 8;
    while (from < limit && a[from] == b[from])
        from++;
    return from;
}

static size_t count_equal(const Finder *f, size_t at, size_t there) {
    const uint8_t *old = f->old->data + there, *new = f->new->data + at;
    size_t size = MIN(f->old->size - there, f->new->size - at);
    uint8_t equal = 0;

    /* A fixed count lets the compiler vectorise this. */
    if (size >= RIVAL_WINDOW)
        for (size_t i = 0; i < RIVAL_WINDOW; i++)
            equal = (uint8_t) (equal + (old[i] == new[i]));
    else
        for (size_t i = 0; i < size; i++)
            equal = (uint8_t) (equal + (old[i] == new[i]));
    return equal;
}

/* In code the longest match is often a stock phrase from elsewhere, while the true counterpart has a changed
 * address a little further on. It is then among the neighbours in the suffix array. */
static Match find_best_rival(const Finder *f, Match longest, size_t rank) {
    const uint8_t *wanted = f->new->data + longest.new_start;
    size_t best = longest.old_start, best_score = count_equal(f, longest.new_start, best);

    for (size_t step = SIZE_MAX, side = 0; side < 2; side++, step = 1)
        for (size_t i = rank + step, n = 0; i < f->old->size && n < RIVALS_MAX; i += step, n++) {
            size_t start = (size_t) f->suffixes[i];
            if (start + SEED_MIN > f->old->size || memcmp(f->old->data + start, wanted, SEED_MIN) != 0)
                break;

            size_t score = count_equal(f, longest.new_start, start);
            if (score > best_score) {
                best_score = score;
                best = start;
            }
        }
    return (Match){longest.new_start, best,
                   common_prefix(f->old->data + best, wanted, SEED_MIN,
                                 MIN(f->old->size - best, f->new->size - longest.new_start))};
}

/* The longest exact match for the new data at this offset, and its place in the suffix array. */
static Match find_longest(const Finder *f, size_t at, size_t *ret_rank) {
    const uint8_t *wanted = f->new->data + at;
    size_t low = 0, high = f->old->size, low_common = 0, high_common = 0, slot = filter_slot(f, wanted);
    Match best = {at, 0, 0};

    if (!(f->filter[slot / 8] >> slot % 8 & 1))
        return best;
    while (low < high) {
        size_t middle = low + (high - low) / 2, start = (size_t) f->suffixes[middle];
        size_t limit = MIN(f->old->size - start, f->new->size - at);
        size_t common = common_prefix(f->old->data + start, wanted, MIN(low_common, high_common), limit);

        if (common > best.size) {
            best = (Match){at, start, common};
            *ret_rank = middle;
        }
        if (common == f->new->size - at)
            break;
        if (common == limit || f->old->data[start + common] < wanted[common]) {
            low = middle + 1;
            low_common = common;
        } else {
            high = middle;
            high_common = common;
        }
    }
    return best;
}

static inline bool agrees(const Finder *f, size_t at, int32_t shift) {
    size_t there = at + (size_t) shift;

    return there < f->old->size && f->old->data[there] == f->new->data[at];
}

/* A shift may be good well before its seed, where differences were too dense for one. */
static size_t reach_back(const Finder *f, size_t at, int32_t shift) {
    size_t start = at, limit = at - MIN(at, TRACK_IDLE_MAX / 2);

    for (int score = 0, best = 0; at > limit && score > best - REACH_BACK_LOSS_MAX;) {
        score += agrees(f, --at, shift) ? 1 : -1;
        if (score > best) {
            best = score;
            start = at;
        }
    }
    return start;
}

static int compare_seeds(const void *a, const void *b) {
    const Seed *x = a, *y = b;

    return x->start != y->start ? (x->start > y->start) - (x->start < y->start)
                                : (x->shift > y->shift) - (x->shift < y->shift);
}

/* Returns the match's shift. */
static int32_t add_seed(Finder *f, Match m) {
    int32_t shift = (int32_t) m.old_start - (int32_t) m.new_start;

    *APPEND(f->seeds, f->n_seeds) = (Seed){reach_back(f, m.new_start, shift), shift};
    return shift;
}

static void find_seeds(Finder *f) {
    int32_t shift = 0;

    *APPEND(f->seeds, f->n_seeds) = (Seed){0, 0};
    for (size_t at = 0, renewed = 0; at + SEED_MIN <= f->new->size;) {
        if (agrees(f, at, shift)) {
            /* In case it was dropped during a bad stretch. */
            if (at - renewed > TRACK_IDLE_MAX / 2) {
                *APPEND(f->seeds, f->n_seeds) = (Seed){at, shift};
                renewed = at;
            }
            at++;
            continue;
        }

        size_t wrong = 0, rank = 0;
        Match m = find_longest(f, at, &rank);
        for (size_t i = 0; m.size >= SEED_MIN && i < m.size && wrong < SEED_ADVANTAGE_MIN; i++)
            wrong += !agrees(f, at + i, shift);
        if (wrong < SEED_ADVANTAGE_MIN) {
            at++;
            continue;
        }
        Match rival = m.size < RIVAL_WINDOW ? find_best_rival(f, m, rank) : m;
        if (rival.old_start != m.old_start)
            add_seed(f, m);
        shift = add_seed(f, rival);
        renewed = at;
        at += rival.size;
    }
    qsort(f->seeds, f->n_seeds, sizeof(Seed), compare_seeds);
}

static void start_track(Track *tracks, size_t *n, int32_t shift, uint32_t at) {
    size_t slot = 0;

    for (size_t i = 0; i < *n; i++) {
        if (tracks[i].shift == shift) {
            tracks[i].useful_at = at;
            return;
        }
        if (tracks[i].useful_at < tracks[slot].useful_at)
            slot = i;
    }
    tracks[*n < TRACKS_MAX ? (*n)++ : slot] = (Track){.shift = shift, .useful_at = at, .cost = INT64_MAX};
}

static inline int64_t cost_of_difference(Track *t, uint8_t difference) {
    if (difference == 0) {
        t->differed = false;
        return COST_EQUAL;
    }

    uint32_t others = t->differences ^ difference * UINT32_C(0x01010101);
    bool again = (others - UINT32_C(0x01010101)) & ~others & UINT32_C(0x80808080);
    int64_t cost = (again ? COST_DIFFERENT_AGAIN : COST_DIFFERENT) + (t->differed ? 0 : COST_RUN_END);
    t->differences = t->differences << 8 | difference;
    t->differed = true;
    return cost;
}

static inline int64_t cost_of_switch(int32_t from, int32_t to) {
    return COST_SWITCH + COST_SEEK_BIT * (31 - __builtin_clz((unsigned) abs(to - from) | 1));
}

/* Leaves the track's own path for the cheapest one, if that pays. */
static inline void offer_entry(Track *t, int64_t cost, uint32_t at) {
    if (cost < t->cost) {
        t->cost = cost;
        t->start = at;
    }
}

static void find_path(const Finder *f, Link *links) {
    const uint8_t *old = f->old->data, *new = f->new->data;
    Track tracks[TRACKS_MAX], literals = {.shift = NO_SHIFT};
    size_t n = 0, seed = 0;
    int64_t cheapest = 0;
    int32_t last_shift = 0;

    for (uint32_t at = 0; at < f->new->size; at++) {
        Track *best = &literals;

        for (; seed < f->n_seeds && f->seeds[seed].start <= at; seed++)
            start_track(tracks, &n, f->seeds[seed].shift, at);
        offer_entry(&literals, cheapest + COST_LEAVE, at);
        literals.cost += at > 0 && new[at] == new[at - 1] ? COST_LITERAL_REPEATED : COST_LITERAL;
        for (size_t i = 0; i < n;) {
            Track *t = &tracks[i];
            size_t there = at + (size_t) t->shift;

            if (there >= f->old->size || at - t->useful_at > TRACK_IDLE_MAX) {
                *t = tracks[--n];
                continue;
            }
            offer_entry(t, cheapest + cost_of_switch(last_shift, t->shift), at);
            t->cost += cost_of_difference(t, (uint8_t) (new[at] - old[there]));
            if (t->cost <= best->cost)
                best = t;
            i++;
        }
        best->useful_at = at;
        cheapest = best->cost;
        if (best != &literals)
            last_shift = best->shift;
        links[at] = (Link){best->shift, best->start};
    }
}

Matches align(const Buffer *old, const Buffer *new) {
    _cleanup_(finder_done) Finder f = {.old = old, .new = new};
    Matches m = {0};

    if (old->size < SEED_MIN)
        return m;
    finder_prepare(&f);
    find_seeds(&f);
    free(TAKE_PTR(f.suffixes));

    _cleanup_free_ Link *links = NEW(Link, new->size);
    find_path(&f, links);
    for (size_t end = new->size; end > 0; end = links[end - 1].start) {
        Link last = links[end - 1];
        if (last.shift != NO_SHIFT)
            *APPEND(m.items, m.n) = (Match){last.start, last.start + (size_t) last.shift, end - last.start};
    }
    for (size_t i = 0; i < m.n / 2; i++) {
        Match swapped = m.items[i];
        m.items[i] = m.items[m.n - 1 - i];
        m.items[m.n - 1 - i] = swapped;
    }
    return m;
}

void matches_done(Matches *m) {
    free(m->items);
    *m = (Matches){0};
}
