#pragma once

/* Finds the smallest encoding of one changed piece of a delta. */

#include "generate/anchors.h"
#include "generate/build.h"

/* What patches are made from. */
typedef struct PatchContext {
    const Build *build;
    const View *new_view;
    const Deflates *new_deflates;
    const AnchorIndex *index;
} PatchContext;

/* Gives op, whose target is these positions of the new view, the smallest data that it can find, and its source.
 * hints are the old positions to try where the content gives no lead. From any thread. */
int patch_encode(const PatchContext *c, const Extents *positions, const Extents *hints, Operation *op, Error *error);
