#pragma once

/* Reads the blocks that a patch works on, with their deflate blocks puffed. */

#include "codec/puff-map.h"
#include "generate/deflates.h"

/* Some blocks of a view, as one side of a patch. */
typedef struct Excerpt {
    Buffer raw;
    Deflates deflates; /* the ones to puff, counted from the start of raw */
    Buffer puffed;     /* empty if there are none */
    PuffMap map;
} Excerpt;

/* Takes in those of the deflate blocks that lie wholly within the positions, which are sorted. */
int excerpt_read(const View *v, const Extents *positions, const Deflates *deflates, Excerpt *ret, Error *error);
/* Makes puffed and map from raw and deflates. It may be called again after some of those were dropped. */
int excerpt_puff(Excerpt *e, Error *error);
void excerpt_done(Excerpt *e);

/* What the patch is made on. */
static inline const Buffer *excerpt_text(const Excerpt *e) {
    return e->map.n > 0 ? &e->puffed : &e->raw;
}
