#pragma once

/* Predicts the Huffman codes that gzip and zlib choose for a deflate block. Many sets of codes are equally good, so
 * every tie has to fall as it does there. What it predicts is part of the payload format, and must never change. */

#include "base/memory.h"
#include "codec/predictor.h"

/* What the hints of pack-deflate.c say of a block. */
typedef enum BlockHint {
    HINT_PREDICTED,
    HINT_STORED,
    HINT_HEADER, /* that of its puff follows */
    N_BLOCK_HINTS,
} BlockHint;

typedef struct SymbolCounts {
    uint32_t literals[LITERAL_SYMBOLS], distances[DISTANCE_SYMBOLS];
} SymbolCounts;

/* Counts the token that p is about to accept. */
void symbol_counts_add(SymbolCounts *c, const Predictor *p, Token t);
/* Appends the header of the puff of a dynamic block with these symbols. */
void predict_block_header(const SymbolCounts *c, bool final, Buffer *out);
