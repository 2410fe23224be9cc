#pragma once

/* Predicts the literals and matches that gzip chooses for some data. zlib and pigz mostly choose the same.
 * What it predicts is part of the payload format, and must never change. */

#include "codec/deflate.h"

/* A prediction depends on this many bytes from its position on, and on DISTANCE_MAX before it. */
#define PREDICTOR_LOOKAHEAD (MATCH_MAX + 1)
#define PREDICTOR_HASH_BITS 15

/* A literal has length 1 and distance 0. */
typedef struct Token {
    uint32_t length, distance;
} Token;

typedef struct Predictor {
    /* The caller keeps data pointing at the bytes from start to end, which count from the first of the stream. */
    const uint8_t *data;
    uint32_t start, end;
    uint32_t at; /* of the next token */

    unsigned level;
    uint32_t indexed;
    Token ahead; /* a better match that was seen one byte on */
    uint32_t latest[1 << PREDICTOR_HASH_BITS], earlier[DISTANCE_MAX];
} Predictor;

/* level is from 1 to 9. Release it with free(). */
Predictor *predictor_new(unsigned level);
/* At least one byte must be left. */
Token predictor_guess(Predictor *p);
/* Moves past the true token, whether it was guessed or not. */
void predictor_accept(Predictor *p, Token t);
/* Moves past bytes that have no tokens. */
void predictor_skip(Predictor *p, uint32_t size);
