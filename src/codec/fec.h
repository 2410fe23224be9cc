#pragma once

/* The Reed-Solomon (255, 255 - roots) code of dm-verity. Parity is linear in the symbols, so the symbols of many
 * codewords are added one position at a time, in any order, which is how they lie on the disk. */

#include "base/macro.h"

#define FEC_CODEWORD_SIZE 255

typedef struct Fec Fec;

/* roots is from 1 to 254. For one thread at a time. */
Fec *fec_new(size_t roots);
void fec_free(Fec *f);
DEFINE_CLEANUP(Fec *, fec_free);

/* symbols[i] is at this position of codeword i, whose parity is at parity + i * roots and starts as zeros. */
void fec_add(Fec *f, size_t position, const uint8_t *symbols, size_t n, uint8_t *parity);
