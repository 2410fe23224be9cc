#pragma once

/* What puffing and huffing share: deflate's tables (RFC 1951), and the layout of a puff.
 *
 * A puff is a deflate block with only its Huffman coding undone, so that it has whole bytes and can be diffed:
 *
 *   header     u16 size - 1, then BFINAL << 7 | BTYPE << 5. A dynamic block adds HLIT, HDIST and HCLEN, the code
 *              length code's lengths as nibbles, and a byte for each code length symbol and its extra bits.
 *   literals   n - 1 below 127, or 127 and u16 n - 128; then the n bytes
 *   match      0x80 | length - 3 below 127, or 0xff and length - 130; then u16 distance - 1
 *   end        0xff 0x81, which reads as a length of 259
 *
 * Numbers are big-endian. */

#include <endian.h>

#include "base/macro.h"

#define BLOCK_STORED 0
#define BLOCK_FIXED 1
#define BLOCK_DYNAMIC 2

#define CODE_BITS_MAX 15
#define END_OF_BLOCK 256
#define FIRST_LENGTH_SYMBOL 257
#define LITERAL_SYMBOLS 286
#define DISTANCE_SYMBOLS 30
#define FIXED_LITERAL_SYMBOLS 288
#define CODE_LENGTH_SYMBOLS 19
#define FIRST_REPEAT_SYMBOL 16
#define MATCH_MIN 3
#define MATCH_MAX 258
#define DISTANCE_MAX 32768

#define PUFF_SHORT_MAX 127
#define PUFF_LITERALS_MAX (PUFF_SHORT_MAX + 65536)
#define PUFF_MATCH 0x80
#define PUFF_END_LENGTH (MATCH_MAX + 1)

/* A symbol that stands for base plus some extra bits. */
typedef struct SymbolRange {
    uint16_t base;
    uint8_t extra_bits;
} SymbolRange;

/* The code lengths of a block: those of literals and lengths, then those of distances. */
typedef struct CodeLengths {
    uint8_t lengths[FIXED_LITERAL_SYMBOLS + DISTANCE_SYMBOLS];
    size_t n_literals, n_distances, filled;
} CodeLengths;

extern const uint8_t code_length_order[CODE_LENGTH_SYMBOLS];
/* For the three repeat symbols; the base is their first byte in a puff. */
extern const SymbolRange repeat_ranges[3];
extern const SymbolRange length_ranges[LITERAL_SYMBOLS - FIRST_LENGTH_SYMBOL], distance_ranges[DISTANCE_SYMBOLS];

void code_lengths_fixed(CodeLengths *c);
/* These return false for a header that deflate does not allow. */
bool code_lengths_begin(CodeLengths *c, unsigned hlit, unsigned hdist);
bool code_lengths_add(CodeLengths *c, unsigned symbol, unsigned extra);
/* Each symbol's canonical code, first bit lowest. False if the lengths ask for more codes than there are. */
bool huffman_assign(const uint8_t *lengths, size_t n, uint16_t *ret_codes);

static inline bool code_lengths_complete(const CodeLengths *c) {
    return c->filled == c->n_literals + c->n_distances;
}

/* At least 56 bits from this position on, with zeros after the end. */
static inline uint64_t peek_bits(const uint8_t *data, size_t size, uint64_t bit) {
    uint64_t at = bit / 8, word = 0;

    if (at + sizeof(word) <= size)
        memcpy(&word, data + at, sizeof(word));
    else if (at < size)
        memcpy(&word, data + at, (size_t) (size - at));
    return le64toh(word) >> bit % 8;
}

static inline unsigned low_bits(uint64_t word, unsigned count) {
    return (unsigned) word & ((1u << count) - 1);
}
