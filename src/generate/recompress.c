#include "generate/recompress.h"

#include "base/log.h"
#include "codec/bspatch.h"
#include "codec/repatch.h"
#include "generate/bsdiff.h"
#include "generate/portions.h"
#include "generate/stages.h"
#include "generate/text-matches.h"
#include "payload/apply.h"
#include "payload/bounds.h"

#define RECIPE_QUALITY 11
/* For the buffers on the way, and for a device whose libraries reckon a little differently. */
#define MEMORY_SLACK MIB
#define SAMPLE_PIECES 16
#define SAMPLE_PIECE_SIZE ((size_t) 256)

/* What came of one portion. */
typedef struct Outcome {
    Operation operation; /* without data if the portion is left to the other kinds */
    Recipe recipe;
    bool too_large;
} Outcome;

typedef struct Recompressor {
    const Build *build;
    Spool plains;
    Unpacked old, new;
    TextIndex index;
    Portions portions;
    Outcome *outcomes;
} Recompressor;

/* One operation, while it is made. */
typedef struct Work {
    Extents new_ranges, old_ranges, old_positions;
    Buffer new_text, old_text, new_raw, old_raw;
    Matches matches;
    Encoding encoding;
} Work;

static void recompressor_done(Recompressor *r) {
    for (size_t i = 0; r->outcomes && i < r->portions.n; i++) {
        operation_done(&r->outcomes[i].operation);
        recipe_done(&r->outcomes[i].recipe);
    }
    free(r->outcomes);
    portions_done(&r->portions);
    text_index_done(&r->index);
    unpacked_done(&r->old);
    unpacked_done(&r->new);
    output_done(&r->plains.file);
}

static void work_done(Work *w) {
    extents_done(&w->new_ranges);
    extents_done(&w->old_ranges);
    extents_done(&w->old_positions);
    buffer_done(&w->new_text);
    buffer_done(&w->old_text);
    buffer_done(&w->new_raw);
    buffer_done(&w->old_raw);
    matches_done(&w->matches);
    encoding_done(&w->encoding);
}

static int read_text(Unpacked *u, const Extents *ranges, Buffer *out, Error *error) {
    /* So that an empty text has an address too. */
    buffer_extend(out, 0);
    for (size_t i = 0; i < ranges->n; i++)
        if (source_append(unpacked_text(u), ranges->items[i], out, error) < 0)
            return -1;
    return 0;
}

static int prepare(Recompressor *r, const Extents *positions, Work *w, Outcome *o, Error *error) {
    Operation *op = &o->operation;

    view_locate(r->new.view, positions, &op->target);
    if (stages_for_target(&r->new, positions, &o->recipe, &w->new_ranges, error) < 0 ||
        read_text(&r->new, &w->new_ranges, &w->new_text, error) < 0 ||
        text_matches_find(&r->index, &w->new_text, &w->old_ranges, &w->matches, error) < 0)
        return -1;
    stages_for_source(&r->old, &w->old_ranges, &o->recipe, &w->old_positions);
    view_locate(r->old.view, &w->old_positions, &op->source);
    if (read_text(&r->old, &w->old_ranges, &w->old_text, error) < 0 ||
        input_read_extents(r->build->old_input, &op->source, &w->old_raw, error) < 0 ||
        input_read_extents(r->build->new_input, &op->target, &w->new_raw, error) < 0)
        return -1;

    o->recipe.output_hash = sha256_of(w->new_raw.data, w->new_raw.size);
    op->type = OP_RECOMPRESS;
    op->source_hash = sha256_of(w->old_raw.data, w->old_raw.size);
    op->has_source_hash = op->source.n > 0;
    op->formats = stages_formats(o->recipe.source, ELEMENTSOF(o->recipe.source)) |
                  stages_formats(o->recipe.target, ELEMENTSOF(o->recipe.target));
    op->memory = recipe_memory(&o->recipe) + MEMORY_SLACK;
    return 0;
}

/* False if the recipe is too large. */
static bool encode(Work *w, Outcome *o) {
    _cleanup_(buffer_done) Buffer recipe = {0};
    Buffer *data = &w->encoding.data;

    if (!recipe_encode(&o->recipe, &recipe))
        return false;
    w->encoding.type = OP_RECOMPRESS;
    buffer_append(data, REPATCH_MAGIC "\0\0\0\0", REPATCH_HEADER_SIZE);
    compress_brotli(recipe.data, recipe.size, RECIPE_QUALITY, data);
    write_le(data->data + 4, 4, data->size - REPATCH_HEADER_SIZE);

    size_t patch_at = data->size;
    bsdiff_encode(&w->old_text, &w->new_text, &w->matches, PATCH_COMPACT, EFFORT_SMALLEST, data);
    o->operation.memory += bspatch_memory(data->data + patch_at, data->size - patch_at, w->new_text.size);
    return true;
}

/* With the device's own code, which compares the hash of the output. */
static int check(Work *w, const Operation *op, Error *error) {
    MemorySource old = memory_source(w->old_raw.data, w->old_raw.size);
    BufferSink sink = buffer_sink(&w->new_text, SIZE_MAX);

    buffer_done(&w->old_text);
    buffer_done(&w->new_text);
    if (repatch(&old.source, w->encoding.data.data, w->encoding.data.size, w->new_raw.size, op->memory, NULL,
                &sink.sink, error) == 0)
        return 0;
    error->advice = "report this bug, and leave out --recompress";
    return error_prefix(error, "a patch does not give back its data");
}

static int encode_task(void *userdata, size_t index, Error *error) {
    Recompressor *r = userdata;
    Outcome *o = &r->outcomes[index];
    _cleanup_(work_done) Work w = {0};
    uint64_t limit = r->build->recompress_memory;

    if (prepare(r, &r->portions.items[index], &w, o, error) < 0)
        return -1;
    o->too_large = operation_memory(&o->operation, NULL, BLOCK) > limit || !encode(&w, o) ||
                   operation_memory(&o->operation, NULL, BLOCK) + w.encoding.data.size > limit;
    if (o->too_large || w.encoding.data.size >= compress_estimate(w.new_raw.data, w.new_raw.size))
        return 0;
    return check(&w, &o->operation, error) < 0 ? -1 : build_store(r->build, &o->operation, &w.encoding, error);
}

/* Pieces from all over the chunks that are packed. */
static int take_sample(Recompressor *r, Buffer *sample, Error *error) {
    for (size_t i = 0; i < SAMPLE_PIECES; i++) {
        Layer *l = &r->new.layers[i % RECIPE_LAYERS];
        const Chunk *c = l->chunks.n > 0 ? &l->chunks.items[i * l->chunks.n / SAMPLE_PIECES] : NULL;
        size_t skip = c ? c->plain_size / SAMPLE_PIECES * i : 0;

        if (c && source_append(&l->text, (Extent){c->text_start + skip, MIN(c->plain_size - skip, SAMPLE_PIECE_SIZE)},
                               sample, error) < 0)
            return -1;
    }
    return 0;
}

static int adopt_outcomes(Recompressor *r, bool *written, Error *error) {
    const Build *b = r->build;
    uint64_t too_large = 0;

    for (Outcome *o = r->outcomes; o < r->outcomes + r->portions.n; o++) {
        const Extents *target = &o->operation.target;

        too_large += o->too_large ? extents_blocks(target) * BLOCK : 0;
        if (o->operation.data_size == 0 || !recompression_add(b->recompression, &o->recipe))
            continue;
        for (size_t i = 0; i < target->n; i++)
            memset(written + target->items[i].start, true, (size_t) target->items[i].count);
        *build_add(b, OP_RECOMPRESS) = o->operation;
        o->operation = (Operation){0};
    }
    if (too_large > 0)
        log_info("Leaving %s of %s as it is: patching it unpacked would take more than %s of memory.",
                 format_size(too_large).s, b->partition->name, format_size(b->recompress_memory).s);
    if (b->recompression->n_compressors > 0 && b->recompression->sample.size == 0)
        return take_sample(r, &b->recompression->sample, error);
    return 0;
}

int build_recompressed(const Build *b, const View *old, const View *new, size_t old_data_blocks, bool *written,
                       Error *error) {
    _cleanup_(recompressor_done) Recompressor r = {b, {OUTPUT_INIT, 0}, .old.view = old, .new.view = new};

    if (output_open_scratch(&r.plains.file, b->spool->file.path, error) < 0 ||
        unpack_images(b, &r.plains, &r.old, &r.new, error) < 0)
        return -1;
    r.portions = plan_portions(&r.new, b->recompress_memory);
    if (r.portions.n == 0)
        return 0;
    r.outcomes = NEW(Outcome, r.portions.n);
    if (text_index_build(b, &r.old, old_data_blocks, &r.index, error) < 0 ||
        workers_run(b->workers, build_label(b, "Diffing unpacked").s, r.portions.n, encode_task, &r, error) < 0)
        return -1;
    return adopt_outcomes(&r, written, error);
}
