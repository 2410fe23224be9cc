#include "codec/fec.h"

#include "base/memory.h"

#define FIELD_POLYNOMIAL 0x11d

struct Fec {
    size_t roots;
    uint8_t *unit;  /* for each position, the parity of a 1 there */
    uint8_t *table; /* for each value, its parity at the position in hand */
};

static uint8_t times_x(uint8_t a) {
    return (uint8_t) (a << 1 ^ (a & 0x80 ? FIELD_POLYNOMIAL : 0));
}

static uint8_t multiply(uint8_t a, uint8_t b) {
    uint8_t product = 0;

    for (; b > 0; b >>= 1, a = times_x(a))
        if (b & 1)
            product ^= a;
    return product;
}

/* In words where it can, which for a constant size leaves no loop. */
static inline void add(uint8_t *restrict to, const uint8_t *restrict from, size_t size) {
#define ADD_WORDS(type)                                                                                                \
    for (type a, b; size >= sizeof(type); size -= sizeof(type), to += sizeof(type), from += sizeof(type)) {            \
        memcpy(&a, to, sizeof(a));                                                                                     \
        memcpy(&b, from, sizeof(b));                                                                                   \
        a ^= b;                                                                                                        \
        memcpy(to, &a, sizeof(a));                                                                                     \
    }
    ADD_WORDS(uint64_t)
    ADD_WORDS(uint16_t)
    ADD_WORDS(uint8_t)
#undef ADD_WORDS
}

Fec *fec_new(size_t roots) {
    size_t positions = FEC_CODEWORD_SIZE - roots;
    uint8_t generator[FEC_CODEWORD_SIZE] = {1}, root = 1;
    Fec *f = NEW(Fec, 1);

    /* The product of (x + a^i), highest degree first. */
    for (size_t degree = 1; degree <= roots; degree++, root = times_x(root))
        for (size_t i = degree; i > 0; i--)
            generator[i] ^= multiply(generator[i - 1], root);

    /* The last position's parity is x^roots modulo the generator, and each before it has one more factor of x. */
    *f = (Fec){roots, NEW(uint8_t, positions * roots), NEW(uint8_t, 256 * roots)};
    memcpy(f->unit + (positions - 1) * roots, generator + 1, roots);
    for (size_t position = positions - 1; position > 0; position--) {
        const uint8_t *next = f->unit + position * roots;
        for (size_t i = 0; i < roots; i++)
            f->unit[(position - 1) * roots + i] =
                (i + 1 < roots ? next[i + 1] : 0) ^ multiply(generator[i + 1], next[0]);
    }
    return f;
}

void fec_free(Fec *f) {
    if (!f)
        return;
    free(f->unit);
    free(f->table);
    free(f);
}

static void fill_table(Fec *f, size_t position) {
    size_t roots = f->roots;

    memcpy(f->table + roots, f->unit + position * roots, roots);
    for (size_t value = 2; value < 256; value++)
        for (size_t i = 0; i < roots; i++)
            f->table[value * roots + i] = value % 2 ? f->table[(value - 1) * roots + i] ^ f->table[roots + i]
                                                    : times_x(f->table[value / 2 * roots + i]);
}

static inline void add_symbols(const uint8_t *table, size_t roots, const uint8_t *symbols, size_t n, uint8_t *parity) {
    for (size_t i = 0; i < n; i++)
        add(parity + i * roots, table + symbols[i] * roots, roots);
}

void fec_add(Fec *f, size_t position, const uint8_t *symbols, size_t n, uint8_t *parity) {
    if (memory_is_zero(symbols, n))
        return;
    fill_table(f, position);
    /* Nearly every image has two roots, so that case is compiled apart. */
    if (f->roots == 2)
        add_symbols(f->table, 2, symbols, n, parity);
    else
        add_symbols(f->table, f->roots, symbols, n, parity);
}
