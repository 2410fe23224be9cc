#include "generate/stages.h"

/* A range of the data below a layer that a stage passes on: a chunk, or bytes between chunks. */
typedef struct Part {
    Extent place;
    const Chunk *chunk;
} Part;

typedef struct Parts {
    Part *items;
    size_t n;
} Parts;

static void parts_done(Parts *p) {
    free(p->items);
}

/* The bytes of an insert go to r->storage. */
static int add_target_steps(const Layer *l, Extent range, RecipeStage *stage, Recipe *r, Error *error) {
    uint64_t at = range.start, end = extent_end(range);

    for (const Chunk *c = layer_chunk_from(l, at); c && c->start < end; c = layer_next_chunk(l, c)) {
        stage_add(stage, RECIPE_COPY, c->start - MIN(at, c->start));
        at = MAX(at, c->start);
        if (extent_end(chunk_packed(c)) > end) {
            *APPEND(stage->steps, stage->n) = (RecipeStep){RECIPE_INSERT, .job.hints_size = (size_t) (end - at)};
            return source_append(l->below, (Extent){at, end - at}, &r->storage, error);
        }
        if (c->has_tail) {
            stage_add(stage, RECIPE_DROP, at - c->start);
            stage_add(stage, RECIPE_COPY, extent_end(chunk_packed(c)) - at);
            stage_add(stage, RECIPE_DROP, c->hints.size);
        } else
            *APPEND(stage->steps, stage->n) = (RecipeStep){RECIPE_PACK, 0, chunk_job(c), (size_t) (at - c->start)};
        at = extent_end(chunk_packed(c));
    }
    stage_add(stage, RECIPE_COPY, end - at);
    return 0;
}

/* Once the storage has stopped growing. */
static void point_inserts_to_storage(Recipe *r) {
    size_t at = 0;

    for (size_t i = RECIPE_LAYERS; i-- > 0;)
        for (size_t j = 0; j < r->target[i].n; j++)
            if (r->target[i].steps[j].action == RECIPE_INSERT) {
                r->target[i].steps[j].job.hints = r->storage.data + at;
                at += r->target[i].steps[j].job.hints_size;
            }
}

int stages_for_target(const Unpacked *new, const Extents *positions, Recipe *r, Extents *ret_text, Error *error) {
    *ret_text = (Extents){0};
    for (size_t i = 0; i < positions->n; i++)
        extents_append(ret_text, positions->items[i].start * BLOCK, positions->items[i].count * BLOCK);
    for (size_t depth = 0; depth < RECIPE_LAYERS; depth++) {
        const Layer *l = &new->layers[depth];
        _cleanup_(extents_done) Extents below = *ret_text;

        *ret_text = (Extents){0};
        for (size_t i = 0; i < below.n; i++) {
            uint64_t start = layer_to_text(l, below.items[i].start);

            if (add_target_steps(l, below.items[i], &r->target[RECIPE_LAYERS - 1 - depth], r, error) < 0)
                return -1;
            extents_append(ret_text, start, layer_to_text(l, extent_end(below.items[i])) - start);
        }
    }
    point_inserts_to_storage(r);
    return 0;
}

/* The parts that hold the wanted text, and all the text that they give. */
static Parts find_parts(const Layer *l, const Extents *wanted, Extents *given) {
    Parts parts = {0};
    uint64_t at = 0;

    for (size_t i = 0; i < wanted->n; i++)
        for (at = MAX(at, wanted->items[i].start); at < extent_end(wanted->items[i]);) {
            const Chunk *c = layer_chunk_from_text(l, at);
            bool inside = c && c->text_start <= at;
            Extent text = inside ? chunk_text(c)
                                 : (Extent){at, MIN(extent_end(wanted->items[i]), c ? c->text_start : UINT64_MAX) - at};

            *APPEND(parts.items, parts.n) =
                inside ? (Part){chunk_packed(c), c} : (Part){{layer_to_below(l, at), text.count}, NULL};
            extents_append(given, text.start, text.count);
            at = extent_end(text);
        }
    return parts;
}

/* Picks the parts out of the ranges that arrive. */
static void add_source_steps(const Extents *arriving, const Parts *parts, RecipeStage *stage) {
    for (size_t i = 0, next = 0; i < arriving->n; i++) {
        uint64_t at = arriving->items[i].start, end = extent_end(arriving->items[i]);

        for (; next < parts->n && parts->items[next].place.start < end; next++) {
            const Part *p = &parts->items[next];

            stage_add(stage, RECIPE_DROP, p->place.start - at);
            if (!p->chunk || p->chunk->has_tail)
                stage_add(stage, RECIPE_COPY, p->place.count);
            if (p->chunk)
                *APPEND(stage->steps, stage->n) =
                    (RecipeStep){p->chunk->has_tail ? RECIPE_INSERT : RECIPE_UNPACK, .job = chunk_job(p->chunk)};
            at = extent_end(p->place);
        }
        stage_add(stage, RECIPE_DROP, end - at);
    }
}

void stages_for_source(const Unpacked *old, const Extents *text, Recipe *r, Extents *ret_positions) {
    _cleanup_(parts_done) Parts parts = {0};
    _cleanup_(extents_done) Extents blocks = {0};

    for (size_t i = 0; i < text->n; i++)
        *APPEND(parts.items, parts.n) = (Part){text->items[i], NULL};
    for (size_t depth = RECIPE_LAYERS; depth-- > 0;) {
        _cleanup_(extents_done) Extents wanted = {0}, given = {0};
        _cleanup_(parts_done) Parts above = parts;

        for (size_t i = 0; i < above.n; i++)
            extents_append(&wanted, above.items[i].place.start, above.items[i].place.count);
        parts = find_parts(&old->layers[depth], &wanted, &given);
        add_source_steps(&given, &above, &r->source[depth + 1]);
    }

    *ret_positions = (Extents){0};
    for (size_t i = 0, end = 0; i < parts.n; i++) {
        size_t start = MAX((size_t) (parts.items[i].place.start / BLOCK), end);

        end = (size_t) DIV_ROUND_UP(extent_end(parts.items[i].place), BLOCK);
        extents_append(ret_positions, start, end - start);
        extents_append(&blocks, (uint64_t) start * BLOCK, (uint64_t) (end - start) * BLOCK);
    }
    add_source_steps(&blocks, &parts, &r->source[0]);
}
