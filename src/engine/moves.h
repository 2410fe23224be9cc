#pragma once

/* Orders the pieces that move within a target, so that none is overwritten before it has moved. */

#include "engine/finder.h"

/* Returns the numbers of the finds whose place is the target, for the caller to free. Where pieces are in each other's
 * way in a circle, one of them is lost. */
size_t *moves_order(const Finder *f, size_t *ret_count);
