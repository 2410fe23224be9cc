#pragma once

#include "base/memory.h"

/* A stretch of the new data that is the same as, or close to, a stretch of the old. */
typedef struct Match {
    size_t new_start, old_start, size;
} Match;

/* In the order of the new data, where they do not overlap. */
typedef struct Matches {
    Match *items;
    size_t n;
} Matches;

/* Finds the matches that make a small bsdiff patch. Both are smaller than 1 GiB. */
Matches align(const Buffer *old, const Buffer *new);
void matches_done(Matches *m);
