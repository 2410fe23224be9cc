#pragma once

/* Chooses the old blocks that a patch reads. */

#include "generate/anchors.h"
#include "generate/excerpt.h"

/* The part of the old image that a patch is made against. */
typedef struct Sources {
    Extents positions; /* sorted */
    Deflates deflates; /* those to puff */
} Sources;

/* Picks what has most in common with the target, as far as a device keeps it in memory. The target stops puffing
 * the deflate blocks that resemble nothing. hints are positions to add if there is room, and barred ones are not taken.
 */
int sources_choose(const AnchorIndex *index, Excerpt *target, const Extents *hints, const Extents *barred, Sources *ret,
                   Error *error);
void sources_done(Sources *s);
