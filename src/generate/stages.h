#pragma once

/* Writes the stages of a recipe. All lists of extents are sorted. */

#include "generate/unpacked.h"

/* Fills in the stages that make these positions of the view, and gives the ranges of the text that they take.
 * The recipe borrows the chunks' hints. */
int stages_for_target(const Unpacked *new, const Extents *positions, Recipe *r, Extents *ret_text, Error *error);
/* Fills in the stages that make these ranges of the text, and gives the positions of the view that they take. */
void stages_for_source(const Unpacked *old, const Extents *text, Recipe *r, Extents *ret_positions);
