#pragma once

/* Finds where an operation's text, of any size, resembles the text of the old image. */

#include "generate/align.h"
#include "generate/anchors.h"
#include "generate/unpacked.h"

/* It must not move. */
typedef struct TextIndex {
    Input input;
    View view;
    Deflates no_deflates;
    AnchorIndex anchors;
    Extents streams; /* the text of the large chunks, which a device unpacks whole to read any of it */
} TextIndex;

/* data_blocks is how many blocks of the old image are not zeros. */
int text_index_build(const Build *b, Unpacked *old, size_t data_blocks, TextIndex *ret, Error *error);
void text_index_done(TextIndex *index);

/* Gives sorted ranges of the old text, and matches that count in those as if they were one. */
int text_matches_find(const TextIndex *index, const Buffer *new, Extents *ret_ranges, Matches *ret, Error *error);
