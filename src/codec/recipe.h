#pragma once

/* Says how a RECOMPRESS operation gets from its source blocks to the text that its patch reads, and from the text
 * that the patch makes to its target blocks. Each way is a chain of stages. A stage is a list of steps, each of
 * which takes the next bytes from the stage before. */

#include "base/sha256.h"
#include "codec/pack.h"

/* Such as an initrd within a squashfs. */
#define RECIPE_LAYERS 2
#define RECIPE_SIZE_MAX ((size_t) (4 * MIB))
#define RECIPE_STEPS_MAX 65536
#define RECIPE_PACKINGS_MAX 256

/* The numbers are part of the payload format. */
typedef enum RecipeAction {
    RECIPE_COPY,
    RECIPE_DROP,
    RECIPE_INSERT, /* takes nothing, and gives the job's hints */
    RECIPE_UNPACK,
    RECIPE_PACK,
    N_RECIPE_ACTIONS,
} RecipeAction;

typedef struct RecipeStep {
    RecipeAction action;
    uint64_t size; /* that it takes, where it has no job */
    PackJob job;
    size_t skip; /* the first bytes of what is packed, which another operation writes */
} RecipeStep;

typedef struct RecipeStage {
    RecipeStep *steps;
    size_t n;
} RecipeStage;

typedef struct Recipe {
    Digest output_hash;
    /* Outermost layer first, and then one that keeps only what the patch reads. */
    RecipeStage source[RECIPE_LAYERS + 1];
    /* Innermost layer first. */
    RecipeStage target[RECIPE_LAYERS];
    Buffer storage; /* of the hints, in one that was decoded */
} Recipe;

uint64_t recipe_step_input(const RecipeStep *s);
uint64_t recipe_step_output(const RecipeStep *s);
uint64_t stage_input(const RecipeStage *s);
uint64_t stage_output(const RecipeStage *s);
/* For an action without a job. A size of 0 adds nothing. */
void stage_add(RecipeStage *s, RecipeAction action, uint64_t size);

/* Appends its encoding. False if it is above a limit. */
bool recipe_encode(const Recipe *r, Buffer *out);
/* Takes over the encoding, and checks that each stage takes what the one before gives. Free *ret in any case. */
int recipe_decode(Buffer *encoded, uint64_t old_size, uint64_t new_size, Recipe *ret, Error *error);
void recipe_done(Recipe *r);

/* The most memory that the stages and the source text take at one time. */
uint64_t recipe_memory(const Recipe *r);
/* A bit for each PackFormat that these stages use. */
uint32_t stages_formats(const RecipeStage *stages, size_t n);
