#pragma once

/* Decides which blocks of the new image are zeros, copies or changed, and groups them into operations. */

#include "generate/build.h"
#include "generate/deflates.h"

/* The old image or the new. */
typedef struct Side {
    const Blocks *blocks;
    View view;
    Deflates deflates;
} Side;

typedef enum PieceKind {
    PIECE_ZERO,
    PIECE_COPY,
    PIECE_CHANGED,
    N_PIECE_KINDS,
} PieceKind;

/* One operation to be. */
typedef struct Piece {
    PieceKind kind;
    Extents positions;     /* in the new view, sorted */
    Extents old_positions; /* what to copy; for a changed piece, a guess at its old place */
    uint32_t first_block;  /* its lowest */
} Piece;

/* Ordered by first block. */
typedef struct Pieces {
    Piece *items;
    size_t n;
} Pieces;

Pieces plan_pieces(const Side *old, const Side *new);
void pieces_done(Pieces *p);
