#pragma once

/* Shows the old and the new image with what changed between them unpacked, as far as a device can redo that. */

#include "codec/recipe.h"
#include "generate/layer.h"
#include "generate/view.h"

/* A chunk that holds more is a stream of its own, and no block of a file system. */
#define FILE_SYSTEM_CHUNK_MAX MIB

/* It must not move. */
typedef struct Unpacked {
    const View *view;
    Source raw; /* the view's bytes */
    Layer layers[RECIPE_LAYERS];
} Unpacked;

/* Each has only its view set. What the chunks hold goes to the spool. Free them also after a failure. */
int unpack_images(const Build *b, Spool *spool, Unpacked *old, Unpacked *new, Error *error);
void unpacked_done(Unpacked *u);

static inline Source *unpacked_text(Unpacked *u) {
    return &u->layers[RECIPE_LAYERS - 1].text;
}
