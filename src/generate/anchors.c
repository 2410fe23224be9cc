#include "generate/anchors.h"

#include "generate/excerpt.h"

/* Each byte moves the hash by this many bits, so that it covers the last 16 bytes. */
#define HASH_SHIFT 4
#define SPACING_LOG_MIN 4
/* The spacing grows with the image, to keep the index about this small. */
#define ENTRIES_AIM (16 * MIB)
#define BLOCKS_PER_TASK ((size_t) 512)
#define GOLDEN_RATIO UINT64_C(0x9e3779b97f4a7c15)

typedef struct Indexing {
    const AnchorIndex *index;
    Anchors *results;
} Indexing;

void anchors_collect(const AnchorIndex *index, const uint8_t *data, size_t size, Anchors *out) {
    uint64_t hash = 0, previous = 0, limit = UINT64_MAX >> index->spacing_log;

    for (size_t i = 0; i < size; i++) {
        hash = (hash << HASH_SHIFT) + index->gear[data[i]];
        /* A run of one byte has one anchor at most. */
        if (hash <= limit && hash != previous) {
            *APPEND(out->items, out->n) = (Anchor){(uint32_t) (hash * GOLDEN_RATIO >> 32), (uint32_t) i};
            previous = hash;
        }
    }
}

void anchors_done(Anchors *a) {
    free(a->items);
    *a = (Anchors){0};
}

static int index_deflate(const AnchorIndex *index, size_t number, Anchors *out, Error *error) {
    Deflate *d = &index->deflates->items[number];
    Extent positions = deflate_positions(d);
    _cleanup_(excerpt_done) Excerpt e = {0};
    size_t first = out->n;

    if (excerpt_read(index->view, &(Extents){&positions, 1}, &(Deflates){d, 1}, &e, error) < 0)
        return -1;
    anchors_collect(index, e.puffed.data + e.map.items[0].start, d->puff_size, out);
    for (size_t i = first; i < out->n; i++)
        out->items[i].place = (uint32_t) (index->view->n + number);
    return 0;
}

static int index_task(void *userdata, size_t task, Error *error) {
    const Indexing *x = userdata;
    const AnchorIndex *index = x->index;
    Extent run = {task * BLOCKS_PER_TASK, MIN(BLOCKS_PER_TASK, index->view->n - task * BLOCKS_PER_TASK)};
    _cleanup_(buffer_done) Buffer data = {0};
    Anchors *out = &x->results[task];

    if (view_read(index->view, run, &data, error) < 0)
        return -1;
    if (!memory_is_zero(data.data, data.size))
        anchors_collect(index, data.data, data.size, out);
    for (size_t i = 0; i < out->n; i++)
        out->items[i].place = (uint32_t) (run.start + out->items[i].place / BLOCK);

    size_t end = deflates_from(index->deflates, extent_end(run));
    for (size_t i = deflates_from(index->deflates, run.start); i < end; i++)
        if (index_deflate(index, i, out, error) < 0)
            return -1;
    return 0;
}

static size_t bucket_of(const AnchorIndex *index, uint32_t key) {
    return key >> (32 - index->bucket_bits);
}

/* A counting sort, which keeps the order within a bucket and so makes lookups the same on every run. */
static void fill_buckets(AnchorIndex *index, Anchors *lists, size_t n_lists) {
    size_t total = 0;

    for (size_t i = 0; i < n_lists; i++)
        total += lists[i].n;
    for (index->bucket_bits = 1; total >> index->bucket_bits > 4;)
        index->bucket_bits++;

    size_t n_buckets = (size_t) 1 << index->bucket_bits;
    index->buckets = NEW(uint32_t, n_buckets + 2);
    index->entries = NEW(Anchor, total);
    for (size_t i = 0; i < n_lists; i++)
        for (size_t j = 0; j < lists[i].n; j++)
            index->buckets[bucket_of(index, lists[i].items[j].key) + 2]++;
    for (size_t i = 2; i <= n_buckets; i++)
        index->buckets[i] += index->buckets[i - 1];
    for (size_t i = 0; i < n_lists; anchors_done(&lists[i++]))
        for (size_t j = 0; j < lists[i].n; j++)
            index->entries[index->buckets[bucket_of(index, lists[i].items[j].key) + 1]++] = lists[i].items[j];
}

int anchor_index_build(const View *v, const Deflates *deflates, size_t data_blocks, const Workers *workers,
                       const char *label, AnchorIndex *ret, Error *error) {
    size_t n_tasks = DIV_ROUND_UP(v->n, BLOCKS_PER_TASK);
    _cleanup_free_ Anchors *results = NEW(Anchors, n_tasks);
    uint64_t size = (uint64_t) data_blocks * BLOCK;

    *ret = (AnchorIndex){.view = v, .deflates = deflates, .spacing_log = SPACING_LOG_MIN};
    for (size_t i = 0; i < deflates->n; i++)
        size += deflates->items[i].puff_size;
    while (size >> ret->spacing_log > ENTRIES_AIM)
        ret->spacing_log++;
    for (size_t i = 0; i < ELEMENTSOF(ret->gear); i++)
        ret->gear[i] = read_le(sha256_of(&(uint8_t){(uint8_t) i}, 1).bytes, 8);

    int r = workers_run(workers, label, n_tasks, index_task, &(Indexing){ret, results}, error);
    fill_buckets(ret, results, n_tasks);
    return r;
}

void anchor_index_done(AnchorIndex *index) {
    free(index->entries);
    free(index->buckets);
}

size_t anchor_index_find(const AnchorIndex *index, uint32_t key, uint32_t ret_units[ANCHOR_UNITS_MAX]) {
    const uint32_t *bucket = &index->buckets[bucket_of(index, key)];
    /* The end of a crowded bucket is not worth the time. */
    size_t end = MIN(bucket[1], bucket[0] + 16 * ANCHOR_UNITS_MAX), n = 0;

    for (size_t i = bucket[0]; i < end && n < ANCHOR_UNITS_MAX; i++)
        if (index->entries[i].key == key && (n == 0 || ret_units[n - 1] != index->entries[i].place))
            ret_units[n++] = index->entries[i].place;
    return n;
}
