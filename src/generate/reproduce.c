/* An image has few settings and many chunks. So all settings are tried on the largest chunk that is still open, and
 * the one that fits it on all the others. The order is fixed, so that threads do not change the result. */
#include "generate/reproduce.h"

#include "generate/deflate-hints.h"

/* After this many chunks that nothing fits, only large ones are still worth a search. */
#define MISSES_MAX 8
#define LARGE_CHUNK (4 * MIB)
/* mksquashfs has no larger blocks. */
#define AT_ONCE_MAX MIB
/* The optimal parser of the highest levels looks far ahead. */
#define LZ4_TAIL_MAX(size) MAX(96, (size) / 8)
/* More than the headers of a zstd frame and its first block. */
#define ZSTD_GOOD_START 32

/* What no header tells. */
typedef struct Trial {
    uint8_t level, flags, strategy, memory_level;
} Trial;

#define LEVEL(n)                                                                                                       \
    { .level = (n) }
#define ZLIB(n, strategy_, memory)                                                                                     \
    { .level = (n), .strategy = (strategy_), .memory_level = (memory) }

/* The tools' defaults, and what Linux and the distributions use, come first. */
static const Trial lz4_trials[] = {LEVEL(9), LEVEL(0), LEVEL(12), LEVEL(3),  LEVEL(4), LEVEL(5),
                                   LEVEL(6), LEVEL(7), LEVEL(8),  LEVEL(10), LEVEL(11)};
static const Trial zstd_trials[] = {LEVEL(15), LEVEL(3),  LEVEL(9),  LEVEL(19), LEVEL(1),  LEVEL(22),
                                    LEVEL(2),  LEVEL(4),  LEVEL(5),  LEVEL(6),  LEVEL(7),  LEVEL(8),
                                    LEVEL(10), LEVEL(11), LEVEL(12), LEVEL(13), LEVEL(14), LEVEL(16),
                                    LEVEL(17), LEVEL(18), LEVEL(20), LEVEL(21)};
/* The other presets differ from these only in the dictionary. */
static const Trial xz_trials[] = {
    LEVEL(6), {.level = 6, .flags = PACK_EXTREME}, LEVEL(1), LEVEL(0), LEVEL(2), LEVEL(3), LEVEL(4),
    LEVEL(5), {.level = 5, .flags = PACK_EXTREME}};
static const Trial zlib_trials[] = {ZLIB(9, 0, 8), ZLIB(6, 0, 8), ZLIB(1, 0, 8), ZLIB(2, 0, 8), ZLIB(3, 0, 8),
                                    ZLIB(4, 0, 8), ZLIB(5, 0, 8), ZLIB(7, 0, 8), ZLIB(8, 0, 8), ZLIB(9, 0, 9),
                                    ZLIB(9, 1, 8), ZLIB(9, 2, 8), ZLIB(9, 3, 8), ZLIB(9, 4, 8)};
/* Level 0 stands for what the header suggests. */
static const Trial deflate_trials[] = {LEVEL(0), LEVEL(9), LEVEL(6), LEVEL(1), LEVEL(2),
                                       LEVEL(3), LEVEL(4), LEVEL(5), LEVEL(7), LEVEL(8)};

static const struct {
    const Trial *items;
    size_t n;
} trials[N_PACK_FORMATS] = {
    [PACK_LZ4] = {lz4_trials, ELEMENTSOF(lz4_trials)},
    [PACK_ZSTD] = {zstd_trials, ELEMENTSOF(zstd_trials)},
    [PACK_XZ] = {xz_trials, ELEMENTSOF(xz_trials)},
    [PACK_ZLIB] = {zlib_trials, ELEMENTSOF(zlib_trials)},
    [PACK_DEFLATE] = {deflate_trials, ELEMENTSOF(deflate_trials)},
};

/* A chunk that is being tried. */
typedef struct Subject {
    Chunk *chunk;
    uint64_t memory_max;
    Buffer packed, plain;
    Sink comparer;
    size_t matched;
} Subject;

typedef struct Candidate {
    Chunk *chunk;
    bool settled;
} Candidate;

typedef struct Search {
    Layer *layer;
    uint64_t memory_max;
    Candidate *open; /* largest first */
    size_t n_open;
    const Trial *trial;
} Search;

static void subject_done(Subject *s) {
    buffer_done(&s->packed);
    buffer_done(&s->plain);
}

/* Stops the compressor at the first difference. */
static int subject_on_output(Sink *sink, const void *data, size_t size, Error *error) {
    Subject *s = CONTAINER_OF(sink, Subject, comparer);

    if (size > s->packed.size - s->matched || memcmp(s->packed.data + s->matched, data, size) != 0)
        return error_set(error, ERROR_GENERIC, "the output differs");
    s->matched += size;
    return 0;
}

static bool gives_same_bytes(Subject *s, Packing packing) {
    PackJob job = chunk_job(s->chunk);
    Error difference;

    job.packing = packing;
    s->matched = 0;
    if (pack_memory(&job) > s->memory_max || pack_all(&job, s->plain.data, &s->comparer, &difference) < 0 ||
        s->matched < s->packed.size)
        return false;
    s->chunk->packing = packing;
    return true;
}

static bool fits_in_mode(Subject *s, Packing packing, PackMode mode) {
    packing.mode = mode;
    return gives_same_bytes(s, packing);
}

static ByteReader skip_padding(const Buffer *b) {
    size_t zeros = 0;

    while (zeros < b->size && b->data[zeros] == 0)
        zeros++;
    return (ByteReader){b->data + zeros, b->size - zeros, false};
}

/* For a cluster of EROFS, whose end may need a hint. */
static bool fits_but_for_tail(Subject *s, Packing packing, PackMode mode) {
    _cleanup_(buffer_done) Buffer output = {0};
    BufferSink sink = buffer_sink(&output, SIZE_MAX);
    PackJob job = {packing, s->plain.size, s->packed.size, NULL, 0};
    size_t same = 0;
    Error failure;

    job.packing.mode = mode;
    if (pack_memory(&job) > s->memory_max || pack_all(&job, s->plain.data, &sink.sink, &failure) < 0)
        return false;

    ByteReader ours = skip_padding(&output), theirs = skip_padding(&s->packed);
    while (same < MIN(ours.left, theirs.left) && ours.data[same] == theirs.data[same])
        same++;
    if (theirs.left - same > LZ4_TAIL_MAX(theirs.left))
        return false;
    if (same < MAX(ours.left, theirs.left)) {
        varint_append(&s->chunk->hints, same);
        buffer_append(&s->chunk->hints, theirs.data + same, theirs.left - same);
    }
    s->chunk->packing = job.packing;
    return true;
}

static bool fits(Subject *s, const Trial *t) {
    Packing p = s->chunk->packing;
    bool small = s->plain.size <= AT_ONCE_MAX;

    buffer_truncate(&s->chunk->hints, 0);
    if (p.format != PACK_DEFLATE || t->level > 0)
        p.level = t->level;
    p.flags |= t->flags;
    switch (p.format) {
    case PACK_LZ4:
        if (p.mode != PACK_TO_FIT)
            return gives_same_bytes(s, p);
        return (p.level == 0 && fits_but_for_tail(s, p, PACK_TO_FIT)) || fits_but_for_tail(s, p, PACK_AT_ONCE);
    case PACK_ZSTD:
        if (small && p.flags & PACK_SIZED && fits_in_mode(s, p, PACK_AT_ONCE))
            return true;
        if (small && p.flags & PACK_SIZED && !p.check)
            return false;
        /* A job cannot be stopped, so the first block of a plain stream has to show that the level is right. */
        return fits_in_mode(s, p, PACK_STREAMED) || (s->matched > ZSTD_GOOD_START && fits_in_mode(s, p, PACK_IN_JOBS));
    case PACK_XZ:
        if (p.mode == PACK_STREAMED)
            return gives_same_bytes(s, p);
        return (small && fits_in_mode(s, p, PACK_AT_ONCE)) || fits_in_mode(s, p, PACK_IN_JOBS);
    case PACK_ZLIB:
        p.filter = t->strategy;
        p.tuning = t->memory_level;
        return gives_same_bytes(s, p);
    default:
        return deflate_hints_make(&s->packed, &s->plain, p.level, &s->chunk->hints) && gives_same_bytes(s, p);
    }
}

static int subject_load(const Search *search, Chunk *c, Subject *ret, Error *error) {
    *ret = (Subject){.chunk = c, .memory_max = search->memory_max, .comparer = {subject_on_output}};
    if (source_append(search->layer->below, chunk_packed(c), &ret->packed, error) < 0)
        return -1;
    return source_append(&search->layer->text, chunk_text(c), &ret->plain, error);
}

static int trial_task(void *userdata, size_t index, Error *error) {
    const Search *search = userdata;
    Candidate *c = &search->open[index];
    _cleanup_(subject_done) Subject s = {0};

    if (c->settled)
        return 0;
    if (subject_load(search, c->chunk, &s, error) < 0)
        return -1;
    c->settled = c->chunk->keep = fits(&s, search->trial);
    return 0;
}

/* Sets search->trial to one that fits the chunk, or to NULL. It skips those in used, and adds to them. */
static int probe(Search *search, Candidate *c, uint32_t *used, Error *error) {
    PackFormat format = c->chunk->packing.format;
    _cleanup_(subject_done) Subject s = {0};

    if (subject_load(search, c->chunk, &s, error) < 0)
        return -1;
    c->settled = true;
    search->trial = NULL;
    for (size_t i = 0; i < trials[format].n; i++)
        if (!(*used >> i & 1) && fits(&s, &trials[format].items[i])) {
            search->trial = &trials[format].items[i];
            *used |= 1u << i;
            c->chunk->keep = true;
            break;
        }
    return 0;
}

static int compare_candidates(const void *a, const void *b) {
    const Chunk *x = ((const Candidate *) a)->chunk, *y = ((const Candidate *) b)->chunk;

    return x->packed_size != y->packed_size ? (x->packed_size < y->packed_size ? 1 : -1)
                                            : compare_u64(&x->start, &y->start);
}

static int search_format(Search *search, const Workers *workers, const char *label, Error *error) {
    uint32_t used = 0;
    size_t misses = 0;

    qsort(search->open, search->n_open, sizeof(Candidate), compare_candidates);
    for (Candidate *c = search->open; c < search->open + search->n_open; c++) {
        if (c->settled || (misses >= MISSES_MAX && c->chunk->plain_size < LARGE_CHUNK))
            continue;
        if (probe(search, c, &used, error) < 0 ||
            (search->trial && workers_run(workers, label, search->n_open, trial_task, search, error) < 0))
            return -1;
        misses += !search->trial;
    }
    return 0;
}

int reproduce_chunks(Layer *l, uint64_t memory_max, const Workers *workers, const char *label,
                     uint64_t failed[N_PACK_FORMATS], Error *error) {
    _cleanup_free_ Candidate *open = NEW(Candidate, l->chunks.n);

    for (PackFormat format = 0; format < N_PACK_FORMATS; format++) {
        Search search = {l, memory_max, open, 0, NULL};

        for (size_t i = 0; i < l->chunks.n; i++) {
            Chunk *c = &l->chunks.items[i];

            if (c->keep && !c->has_tail && c->packing.format == format) {
                c->keep = false;
                open[search.n_open++] = (Candidate){c, false};
            }
        }
        if (search_format(&search, workers, label, error) < 0)
            return -1;
        for (size_t i = 0; i < search.n_open; i++)
            failed[format] += open[i].chunk->keep ? 0 : open[i].chunk->packed_size;
    }
    return 0;
}
