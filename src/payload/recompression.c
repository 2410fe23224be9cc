#include "payload/recompression.h"

#include "payload/bounds.h"

/* Long enough for zstd to use its threads, and its settings for large input. */
#define TRIAL_SIZE_MAX ((size_t) (640 * KIB))
/* Compressors pick their tables and strategies by the size of the input. */
#define TRIAL_SIZES 4
#define TRIAL_SHRINK 6
#define REGIME_SIZE ((size_t) (24 * KIB))

#define UNFIT_ADVICE "name the full payload in FALLBACK_URL, or use a delta made without --recompress"

static Compressor *find_compressor(const Recompression *r, const Packing *packing) {
    for (size_t i = 0; i < r->n_compressors; i++)
        if (packing_equal(&r->compressors[i].packing, packing))
            return &r->compressors[i];
    return NULL;
}

static void for_each_job(Recompression *r, const RecipeStage *stages, size_t n, RecipeAction action,
                         void (*visit)(Recompression *, const PackJob *)) {
    for (const RecipeStage *stage = stages; stage < stages + n; stage++)
        for (size_t i = 0; i < stage->n; i++)
            if (stage->steps[i].action == action)
                visit(r, &stage->steps[i].job);
}

static void list_packing(Recompression *r, const PackJob *job) {
    if (!find_compressor(r, &job->packing))
        *APPEND(r->compressors, r->n_compressors) = (Compressor){.packing = job->packing};
}

static void count_packing(Recompression *r, const PackJob *job) {
    Compressor *c = find_compressor(r, &job->packing);

    c->total += job->plain_size;
    c->largest = MAX(c->largest, job->plain_size);
}

static void count_unpacking(Recompression *r, const PackJob *job) {
    r->unpacked[job->packing.format] += job->plain_size;
}

bool recompression_add(Recompression *r, const Recipe *recipe) {
    size_t before = r->n_compressors;

    for_each_job(r, recipe->target, ELEMENTSOF(recipe->target), RECIPE_PACK, list_packing);
    if (r->n_compressors > COMPRESSORS_MAX) {
        r->n_compressors = before;
        return false;
    }
    for_each_job(r, recipe->target, ELEMENTSOF(recipe->target), RECIPE_PACK, count_packing);
    for_each_job(r, recipe->source, ELEMENTSOF(recipe->source), RECIPE_UNPACK, count_unpacking);
    return true;
}

static uint32_t next_random(uint64_t *state, uint32_t below) {
    *state = *state * UINT64_C(6364136223846793005) + UINT64_C(1442695040888963407);
    return (uint32_t) (*state >> 32) % below;
}

/* From 1 to 2^bits, with each order of magnitude as likely as the next. */
static size_t next_magnitude(uint64_t *state, uint32_t bits) {
    uint32_t limit = UINT32_C(2) << next_random(state, bits);

    return 1 + (size_t) next_random(state, limit);
}

/* A few KiB would not show how a compressor searches or splits blocks. So the sample is spun out: pieces of it,
 * repeats of all lengths and distances, and noise, in a mix that keeps changing. This is part of the format. */
static void spin_out(const Buffer *sample, uint8_t *out, size_t size) {
    uint64_t state = 0;

    for (size_t at = 0; at < size;) {
        uint32_t regime = (uint32_t) (at / REGIME_SIZE), kind = next_random(&state, 4 + regime % 5 * 3);
        size_t length = next_magnitude(&state, kind == 0 ? 2 + regime % 3 : kind == 1 ? 5 : 3 + regime % 7);
        size_t distance = next_magnitude(&state, 19), from = next_random(&state, RECOMPRESSION_SAMPLE_MAX);

        for (size_t end = MIN(at + length, size); at < end; at++)
            if (kind == 0 || sample->size == 0)
                out[at] = (uint8_t) next_random(&state, 256u >> regime % 6);
            else
                out[at] = kind == 1 || distance > at ? sample->data[from++ % sample->size] : out[at - distance];
    }
}

static int try_compressor(const Compressor *c, const Buffer *sample, Digest *ret, Error *error) {
    size_t size = (size_t) MIN(c->largest, TRIAL_SIZE_MAX);
    _cleanup_free_ uint8_t *input = xmalloc(size);
    _cleanup_(buffer_done) Buffer output = {0};
    BufferSink sink = buffer_sink(&output, SIZE_MAX);

    spin_out(sample, input, size);
    /* No library has a say in bare deflate. */
    for (size_t i = 0; i < TRIAL_SIZES && size > 0 && c->packing.format != PACK_DEFLATE; i++, size /= TRIAL_SHRINK) {
        PackJob job = {c->packing, size, c->packing.mode == PACK_TO_FIT ? size / 4 + 1 : 0, NULL, 0};

        if (pack_all(&job, input, &sink.sink, error) < 0)
            return -1;
    }
    *ret = sha256_of(buffer_string(&output), output.size);
    return 0;
}

int recompression_seal(Recompression *r, Error *error) {
    for (size_t i = 0; i < r->n_compressors; i++) {
        Compressor *c = &r->compressors[i];

        set_string(&c->version, pack_format_version(c->packing.format));
        if (try_compressor(c, &r->sample, &c->sample_hash, error) < 0)
            return -1;
    }
    return 0;
}

void recompression_done(Recompression *r) {
    for (size_t i = 0; i < r->n_compressors; i++)
        free(r->compressors[i].version);
    free(r->compressors);
    buffer_done(&r->sample);
    *r = (Recompression){0};
}

static bool is_fit(const Compressor *c, const Buffer *sample, Error *error) {
    PackFormat f = c->packing.format;
    Digest actual;
    Error failure;

    if (try_compressor(c, sample, &actual, &failure) == 0 && digest_equal(&actual, &c->sample_hash))
        return true;
    error_fill(error, ERROR_SOURCE, 0, UNFIT_ADVICE,
               "the %s %s here does not compress as %s %.40s did, with which this delta was made",
               pack_format_library(f), pack_format_version(f), pack_format_library(f), strempty(c->version));
    return false;
}

uint32_t recompression_find_unfit(const Recompression *r, uint32_t needed, Gate *gate, Error *error) {
    uint32_t unfit = 0;

    for (PackFormat f = 0; f < N_PACK_FORMATS; f++)
        if (needed >> f & 1 && !pack_format_version(f)) {
            error_fill(error, ERROR_SOURCE, 0, UNFIT_ADVICE, "this delta needs %s, which this build lacks",
                       pack_format_library(f));
            unfit |= 1u << f;
        }
    for (size_t i = 0; i < r->n_compressors; i++) {
        uint32_t bit = 1u << r->compressors[i].packing.format;

        if (gate_pass(gate, error) < 0)
            return UINT32_MAX;
        if (needed & ~unfit & bit && !is_fit(&r->compressors[i], &r->sample, error))
            unfit |= bit;
    }
    return unfit;
}

double recompression_seconds(const Recompression *r) {
    /* Round figures in MB of plain data a second, for a system's files. Packing goes by level. */
    static const struct {
        uint16_t unpack, pack[23];
    } speeds[N_PACK_FORMATS] = {
        [PACK_LZ4] = {2500, {500, 100, 100, 90, 75, 65, 55, 45, 40, 35, 20, 12, 10}},
        [PACK_ZSTD] = {800, {0, 350, 280, 220, 200, 90, 70, 60, 50, 45, 35, 25, 20, 12, 10, 8, 6, 5, 4, 3, 3, 3, 3}},
        [PACK_XZ] = {70, {18, 14, 11, 9, 5, 4, 3, 3, 3, 3}},
        [PACK_ZLIB] = {250, {0, 70, 65, 50, 45, 33, 20, 15, 8, 5}},
        [PACK_DEFLATE] = {250, {0, 55, 50, 42, 38, 28, 18, 13, 7, 4}},
    };
    double microseconds = 0;

    for (PackFormat f = 0; f < N_PACK_FORMATS; f++)
        microseconds += (double) r->unpacked[f] / speeds[f].unpack;
    for (size_t i = 0; i < r->n_compressors; i++) {
        const Compressor *c = &r->compressors[i];

        microseconds += (double) c->total / speeds[c->packing.format].pack[c->packing.level];
    }
    return microseconds / 1e6;
}
