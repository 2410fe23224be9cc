#pragma once

/* Orders an image's blocks so that files are contiguous. */

#include "generate/layout.h"

/* An image's blocks in the order that a delta works in: as on the disk, but with each file in one piece.
 * A block's number in this order is its position. */
typedef struct View {
    const Input *input;
    uint32_t *blocks;
    size_t n;
} View;

/* Leaves out the blocks that are set in omit, which may be NULL. */
View view_make(const Input *in, const Layout *layout, const bool *omit);
void view_done(View *v);

/* Appends the blocks at a list of positions. */
void view_locate(const View *v, const Extents *positions, Extents *out);
/* Appends the data at a run of positions. */
int view_read(const View *v, Extent positions, Buffer *out, Error *error);
