#pragma once

/* Divides the blocks that hold a new image's unpacked chunks among operations. */

#include "generate/unpacked.h"

/* For each operation, sorted positions of the view. */
typedef struct Portions {
    Extents *items;
    size_t n;
} Portions;

Portions plan_portions(const Unpacked *new, uint64_t memory_max);
void portions_done(Portions *p);
