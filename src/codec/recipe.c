#include "codec/recipe.h"

/* Of a step without a job. No sum of them can overflow. */
#define STEP_SIZE_MAX (16 * KIB * GIB)
#define N_STAGES (2 * RECIPE_LAYERS + 1)

typedef struct Packings {
    Packing items[RECIPE_PACKINGS_MAX];
    size_t n;
} Packings;

static bool has_job(const RecipeStep *s) {
    return s->action == RECIPE_UNPACK || s->action == RECIPE_PACK;
}

static const RecipeStage *stage_at(const Recipe *r, size_t i) {
    return i < ELEMENTSOF(r->source) ? &r->source[i] : &r->target[i - ELEMENTSOF(r->source)];
}

uint64_t recipe_step_input(const RecipeStep *s) {
    return s->action == RECIPE_UNPACK ? s->job.packed_size : s->action == RECIPE_PACK ? s->job.plain_size : s->size;
}

uint64_t recipe_step_output(const RecipeStep *s) {
    switch (s->action) {
    case RECIPE_COPY:
        return s->size;
    case RECIPE_INSERT:
        return s->job.hints_size;
    case RECIPE_UNPACK:
        return s->job.plain_size;
    case RECIPE_PACK:
        return s->job.packed_size - s->skip;
    default:
        return 0;
    }
}

static uint64_t stage_sum(const RecipeStage *s, uint64_t (*measure)(const RecipeStep *)) {
    uint64_t sum = 0;

    for (size_t i = 0; i < s->n; i++)
        sum += measure(&s->steps[i]);
    return sum;
}

uint64_t stage_input(const RecipeStage *s) {
    return stage_sum(s, recipe_step_input);
}

uint64_t stage_output(const RecipeStage *s) {
    return stage_sum(s, recipe_step_output);
}

void stage_add(RecipeStage *s, RecipeAction action, uint64_t size) {
    if (s->n > 0 && s->steps[s->n - 1].action == action)
        s->steps[s->n - 1].size += size;
    else if (size > 0)
        *APPEND(s->steps, s->n) = (RecipeStep){.action = action, .size = size};
}

/* A packing is spelled out where it is first used, under the next free number. */
static bool encode_packing(const Packing *p, Packings *known, Buffer *out) {
    size_t i = 0;

    while (i < known->n && !packing_equal(&known->items[i], p))
        i++;
    if (i == RECIPE_PACKINGS_MAX)
        return false;
    varint_append(out, i);
    if (i == known->n) {
        known->items[known->n++] = *p;
        packing_encode(p, out);
    }
    return true;
}

static bool encode_step(const RecipeStep *s, Packings *known, Buffer *out) {
    varint_append(out, s->action);
    if (s->action == RECIPE_COPY || s->action == RECIPE_DROP)
        varint_append(out, s->size);
    if (has_job(s)) {
        if (!encode_packing(&s->job.packing, known, out))
            return false;
        varint_append(out, s->job.plain_size);
        varint_append(out, s->job.packed_size);
    }
    if (s->action == RECIPE_PACK)
        varint_append(out, s->skip);
    if (s->action == RECIPE_PACK || s->action == RECIPE_INSERT) {
        varint_append(out, s->job.hints_size);
        buffer_append(out, s->job.hints, s->job.hints_size);
    }
    return true;
}

bool recipe_encode(const Recipe *r, Buffer *out) {
    size_t start = out->size;
    Packings known = {.n = 0};

    buffer_append(out, r->output_hash.bytes, sizeof(r->output_hash.bytes));
    for (size_t i = 0; i < N_STAGES; i++) {
        const RecipeStage *stage = stage_at(r, i);

        varint_append(out, stage->n);
        for (size_t j = 0; j < stage->n; j++)
            if (j == RECIPE_STEPS_MAX || !encode_step(&stage->steps[j], &known, out))
                return false;
    }
    return out->size - start <= RECIPE_SIZE_MAX;
}

static RecipeStep decode_step(ByteReader *in, Packings *known) {
    RecipeStep s = {.action = (RecipeAction) byte_reader_number(in, N_RECIPE_ACTIONS - 1)};

    if (s.action == RECIPE_COPY || s.action == RECIPE_DROP)
        s.size = byte_reader_number(in, STEP_SIZE_MAX);
    if (has_job(&s)) {
        size_t i = (size_t) byte_reader_number(in, MIN(known->n, RECIPE_PACKINGS_MAX - 1));

        if (i == known->n)
            known->items[known->n++] = packing_decode(in);
        s.job.packing = known->items[i];
        s.job.plain_size = (size_t) byte_reader_number(in, CHUNK_SIZE_MAX);
        s.job.packed_size = (size_t) byte_reader_number(in, CHUNK_SIZE_MAX);
    }
    if (s.action == RECIPE_PACK)
        s.skip = (size_t) byte_reader_number(in, s.job.packed_size);
    if (s.action == RECIPE_PACK || s.action == RECIPE_INSERT) {
        s.job.hints_size = (size_t) byte_reader_number(in, RECIPE_SIZE_MAX);
        s.job.hints = byte_reader_take(in, s.job.hints_size);
    }
    in->failed |= s.action != RECIPE_INSERT && recipe_step_input(&s) == 0;
    return s;
}

static void decode_stages(ByteReader *in, Packings *known, RecipeStage *stages, size_t n) {
    for (RecipeStage *s = stages; s < stages + n; s++) {
        for (uint64_t left = byte_reader_number(in, RECIPE_STEPS_MAX); left > 0 && !in->failed; left--)
            *APPEND(s->steps, s->n) = decode_step(in, known);
        in->failed |= s > stages && stage_input(s) != stage_output(s - 1);
    }
}

int recipe_decode(Buffer *encoded, uint64_t old_size, uint64_t new_size, Recipe *ret, Error *error) {
    ByteReader in = {encoded->data, encoded->size, false};
    const uint8_t *hash = byte_reader_take(&in, sizeof(ret->output_hash.bytes));
    Packings known = {.n = 0};

    *ret = (Recipe){.storage = *encoded};
    *encoded = (Buffer){0};
    decode_stages(&in, &known, ret->source, ELEMENTSOF(ret->source));
    decode_stages(&in, &known, ret->target, ELEMENTSOF(ret->target));
    if (!hash || in.failed || in.left > 0)
        return error_set(error, ERROR_OPERATION, "its recipe is malformed");
    if (stage_input(&ret->source[0]) != old_size || stage_output(&ret->target[RECIPE_LAYERS - 1]) != new_size)
        return error_set(error, ERROR_OPERATION, "its recipe does not fit its extents");
    memcpy(ret->output_hash.bytes, hash, sizeof(ret->output_hash.bytes));
    return 0;
}

void recipe_done(Recipe *r) {
    for (size_t i = 0; i < N_STAGES; i++)
        free(stage_at(r, i)->steps);
    buffer_done(&r->storage);
    *r = (Recipe){0};
}

/* The stages of a chain run at the same time, and each runs one step at a time. */
static uint64_t chain_memory(const RecipeStage *stages, size_t n) {
    uint64_t sum = 0;

    for (const RecipeStage *stage = stages; stage < stages + n; stage++) {
        uint64_t most = 0;

        for (size_t i = 0; i < stage->n; i++) {
            const RecipeStep *s = &stage->steps[i];
            uint64_t memory = has_job(s) ? (s->action == RECIPE_PACK ? pack_memory : unpack_memory)(&s->job) : 0;

            most = MAX(most, memory);
        }
        sum += most;
    }
    return sum;
}

static uint64_t step_footprint(const RecipeStep *s) {
    return sizeof(*s) + s->job.hints_size;
}

uint64_t recipe_memory(const Recipe *r) {
    uint64_t unpacking = chain_memory(r->source, ELEMENTSOF(r->source));
    uint64_t packing = chain_memory(r->target, ELEMENTSOF(r->target));
    uint64_t memory = stage_output(&r->source[RECIPE_LAYERS]) + MAX(unpacking, packing);

    for (size_t i = 0; i < N_STAGES; i++)
        memory += stage_sum(stage_at(r, i), step_footprint);
    return memory;
}

uint32_t stages_formats(const RecipeStage *stages, size_t n) {
    uint32_t formats = 0;

    for (const RecipeStage *stage = stages; stage < stages + n; stage++)
        for (size_t i = 0; i < stage->n; i++)
            if (has_job(&stage->steps[i]))
                formats |= 1u << stage->steps[i].job.packing.format;
    return formats;
}
