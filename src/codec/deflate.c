#include "codec/deflate.h"

const uint8_t code_length_order[] = {16, 17, 18, 0, 8, 7, 9, 6, 10, 5, 11, 4, 12, 3, 13, 2, 14, 1, 15};

const SymbolRange repeat_ranges[] = {{16, 2}, {20, 3}, {28, 7}};

const SymbolRange length_ranges[] = {
    {3, 0},  {4, 0},  {5, 0},  {6, 0},   {7, 0},   {8, 0},   {9, 0},   {10, 0},  {11, 1},  {13, 1},
    {15, 1}, {17, 1}, {19, 2}, {23, 2},  {27, 2},  {31, 2},  {35, 3},  {43, 3},  {51, 3},  {59, 3},
    {67, 4}, {83, 4}, {99, 4}, {115, 4}, {131, 5}, {163, 5}, {195, 5}, {227, 5}, {258, 0},
};

const SymbolRange distance_ranges[] = {
    {1, 0},     {2, 0},     {3, 0},     {4, 0},      {5, 1},      {7, 1},      {9, 2},     {13, 2},
    {17, 3},    {25, 3},    {33, 4},    {49, 4},     {65, 5},     {97, 5},     {129, 6},   {193, 6},
    {257, 7},   {385, 7},   {513, 8},   {769, 8},    {1025, 9},   {1537, 9},   {2049, 10}, {3073, 10},
    {4097, 11}, {6145, 11}, {8193, 12}, {12289, 12}, {16385, 13}, {24577, 13},
};

void code_lengths_fixed(CodeLengths *c) {
    *c = (CodeLengths){
        .n_literals = FIXED_LITERAL_SYMBOLS, .n_distances = DISTANCE_SYMBOLS, .filled = sizeof(c->lengths)};
    for (size_t i = 0; i < c->filled; i++)
        c->lengths[i] = i < 144 ? 8 : i < 256 ? 9 : i < 280 ? 7 : i < FIXED_LITERAL_SYMBOLS ? 8 : 5;
}

bool code_lengths_begin(CodeLengths *c, unsigned hlit, unsigned hdist) {
    *c = (CodeLengths){.n_literals = hlit + FIRST_LENGTH_SYMBOL, .n_distances = hdist + 1};
    return c->n_literals <= LITERAL_SYMBOLS && c->n_distances <= DISTANCE_SYMBOLS;
}

bool code_lengths_add(CodeLengths *c, unsigned symbol, unsigned extra) {
    size_t count = symbol < FIRST_REPEAT_SYMBOL ? 1 : extra + (symbol == 18 ? 11 : 3);
    uint8_t length = symbol < FIRST_REPEAT_SYMBOL ? (uint8_t) symbol : 0;

    if (count > c->n_literals + c->n_distances - c->filled || (symbol == FIRST_REPEAT_SYMBOL && c->filled == 0))
        return false;
    memset(c->lengths + c->filled, symbol == FIRST_REPEAT_SYMBOL ? c->lengths[c->filled - 1] : length, count);
    c->filled += count;
    return true;
}

static unsigned reverse_16(unsigned v) {
    v = (v & 0x5555) << 1 | (v >> 1 & 0x5555);
    v = (v & 0x3333) << 2 | (v >> 2 & 0x3333);
    v = (v & 0x0f0f) << 4 | (v >> 4 & 0x0f0f);
    return (v & 0xff) << 8 | v >> 8;
}

bool huffman_assign(const uint8_t *lengths, size_t n, uint16_t *ret_codes) {
    unsigned counts[CODE_BITS_MAX + 1] = {0}, next[CODE_BITS_MAX + 1] = {0};

    for (size_t i = 0; i < n; i++)
        counts[lengths[i]]++;
    for (unsigned length = 1, code = 0; length <= CODE_BITS_MAX; code = (code + counts[length++]) << 1) {
        if (code + counts[length] > 1u << length)
            return false;
        next[length] = code;
    }
    for (size_t i = 0; i < n; i++)
        ret_codes[i] = (uint16_t) (lengths[i] > 0 ? reverse_16(next[lengths[i]]++) >> (16 - lengths[i]) : 0);
    return true;
}
