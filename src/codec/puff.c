#include "codec/puff.h"

#include "codec/deflate.h"

#define FAST_BITS 10
#define NO_SYMBOL 0xfff
#define CODE_LENGTH_BITS_MAX 7
/* The output grows by this much at a time, and no item or header is larger than the margin. */
#define GROWTH ((size_t) 16384)
#define MARGIN ((size_t) 512)

/* An entry is symbol << 4 | length. Codes of more than FAST_BITS are rare, and are looked for one by one. */
typedef struct Table {
    uint16_t fast[1 << FAST_BITS];
    struct {
        uint16_t code, entry;
    } slow[FIXED_LITERAL_SYMBOLS];
    size_t n_slow;
} Table;

typedef struct Puffer {
    const uint8_t *data;
    size_t size;
    uint64_t bit;
    Buffer *out;
    size_t start, at; /* in out, whose size includes the room after at */
    CodeLengths code_lengths;
    Table literals, distances;
} Puffer;

static bool table_build(Table *t, const uint8_t *lengths, size_t n) {
    uint16_t codes[FIXED_LITERAL_SYMBOLS];

    if (!huffman_assign(lengths, n, codes))
        return false;
    memset(t->fast, 0, sizeof(t->fast));
    for (size_t symbol = 0; symbol < n; symbol++)
        if (lengths[symbol] > 0 && lengths[symbol] <= FAST_BITS)
            for (size_t i = codes[symbol]; i < ELEMENTSOF(t->fast); i += (size_t) 1 << lengths[symbol])
                t->fast[i] = (uint16_t) (symbol << 4 | lengths[symbol]);
    t->n_slow = 0;
    for (size_t length = FAST_BITS + 1; length <= CODE_BITS_MAX; length++)
        for (size_t symbol = 0; symbol < n; symbol++)
            if (lengths[symbol] == length) {
                t->slow[t->n_slow].code = codes[symbol];
                t->slow[t->n_slow++].entry = (uint16_t) (symbol << 4 | length);
            }
    return true;
}

/* Bits that were peeked at, and the position of the first. */
typedef struct Bits {
    uint64_t word, position;
} Bits;

static inline unsigned take(Bits *b, unsigned count) {
    unsigned value = low_bits(b->word, count);

    b->word >>= count;
    b->position += count;
    return value;
}

static inline unsigned take_symbol(Bits *b, const Table *t) {
    unsigned entry = t->fast[low_bits(b->word, FAST_BITS)];

    for (size_t i = 0; entry == 0 && i < t->n_slow; i++)
        if (low_bits(b->word, t->slow[i].entry & 15) == t->slow[i].code)
            entry = t->slow[i].entry;
    take(b, entry & 15);
    return entry > 0 ? entry >> 4 : NO_SYMBOL;
}

static Bits peek(const Puffer *p) {
    return (Bits){peek_bits(p->data, p->size, p->bit), p->bit};
}

static unsigned read_bits(Puffer *p, unsigned count) {
    unsigned value = low_bits(peek(p).word, count);

    p->bit += count;
    return value;
}

static unsigned put_byte(Puffer *p, unsigned value) {
    p->out->data[p->at++] = (uint8_t) value;
    return value;
}

static bool read_code_lengths(Puffer *p, CodeLengths *c) {
    unsigned hlit = put_byte(p, read_bits(p, 5)), hdist = put_byte(p, read_bits(p, 5));
    unsigned n = put_byte(p, read_bits(p, 4)) + 4;
    uint8_t lengths[CODE_LENGTH_SYMBOLS] = {0};

    for (unsigned i = 0; i < n; i++) {
        uint8_t length = lengths[code_length_order[i]] = (uint8_t) read_bits(p, 3);
        if (i % 2 == 0)
            put_byte(p, (unsigned) length << 4);
        else
            p->out->data[p->at - 1] |= length;
    }
    if (!code_lengths_begin(c, hlit, hdist) || !table_build(&p->literals, lengths, CODE_LENGTH_SYMBOLS))
        return false;
    while (!code_lengths_complete(c)) {
        Bits b = peek(p);
        unsigned symbol = take_symbol(&b, &p->literals);
        if (symbol == NO_SYMBOL)
            return false;

        SymbolRange range = symbol < FIRST_REPEAT_SYMBOL ? (SymbolRange){(uint16_t) symbol, 0}
                                                         : repeat_ranges[symbol - FIRST_REPEAT_SYMBOL];
        unsigned extra = take(&b, range.extra_bits);
        if (!code_lengths_add(c, symbol, extra))
            return false;
        put_byte(p, range.base + extra);
        p->bit = b.position;
    }
    return true;
}

static bool read_header(Puffer *p) {
    unsigned final = read_bits(p, 1), type = read_bits(p, 2);
    CodeLengths *c = &p->code_lengths;

    p->at += 2;
    put_byte(p, final << 7 | type << 5);
    if (type == BLOCK_FIXED)
        code_lengths_fixed(c);
    else if (type != BLOCK_DYNAMIC || !read_code_lengths(p, c))
        return false;
    write_be(p->out->data + p->start, 2, p->at - p->start - 3);
    return table_build(&p->literals, c->lengths, c->n_literals) &&
           table_build(&p->distances, c->lengths + c->n_literals, c->n_distances);
}

/* The literals before *end were written after room for a short count. Returns the new end. */
static inline uint8_t *close_literals(uint8_t *end, size_t n) {
    uint8_t *first = end - n;

    if (n <= PUFF_SHORT_MAX) {
        first[-1] = (uint8_t) (n - 1);
        return end;
    }
    memmove(first + 2, first, n);
    first[-1] = PUFF_SHORT_MAX;
    write_be(first, 2, n - PUFF_SHORT_MAX - 1);
    return end + 2;
}

static inline uint8_t *put_length(uint8_t *out, unsigned length) {
    *out++ = (uint8_t) (PUFF_MATCH | MIN(length - MATCH_MIN, PUFF_SHORT_MAX));
    if (length - MATCH_MIN >= PUFF_SHORT_MAX)
        *out++ = (uint8_t) (length - MATCH_MIN - PUFF_SHORT_MAX);
    return out;
}

/* The hot loop, with its state in locals because the stores could alias anything else. */
static PuffResult read_items(Puffer *p) {
    uint8_t *out = p->out->data + p->at, *limit = out;
    const uint8_t *data = p->data;
    size_t size = p->size, n_literals = 0;
    PuffResult result = PUFF_EXACT;

    for (Bits b = {0, p->bit};;) {
        if (out >= limit) {
            size_t at = (size_t) (out - p->out->data);
            if (at - p->start > PUFF_SIZE_MAX || b.position > (uint64_t) size * 8)
                return PUFF_INVALID;
            buffer_extend(p->out, at + GROWTH + MARGIN - p->out->size);
            out = p->out->data + at;
            limit = out + GROWTH;
        }

        b.word = peek_bits(data, size, b.position);
        unsigned symbol = take_symbol(&b, &p->literals);
        if (symbol < END_OF_BLOCK) {
            out += n_literals++ == 0;
            *out++ = (uint8_t) symbol;
            if (n_literals < PUFF_LITERALS_MAX)
                continue;
        }
        if (n_literals > 0)
            out = close_literals(out, n_literals);
        n_literals = 0;
        if (symbol < END_OF_BLOCK)
            continue;
        if (symbol == END_OF_BLOCK) {
            p->at = (size_t) (put_length(out, PUFF_END_LENGTH) - p->out->data);
            p->bit = b.position;
            return result;
        }
        if (symbol >= LITERAL_SYMBOLS)
            return PUFF_INVALID;

        SymbolRange range = length_ranges[symbol - FIRST_LENGTH_SYMBOL];
        unsigned length = range.base + take(&b, range.extra_bits);
        if (length == MATCH_MAX && range.extra_bits > 0)
            result = PUFF_INEXACT;
        symbol = take_symbol(&b, &p->distances);
        if (symbol >= DISTANCE_SYMBOLS)
            return PUFF_INVALID;
        out = put_length(out, length);
        write_be(out, 2, distance_ranges[symbol].base + take(&b, distance_ranges[symbol].extra_bits) - 1);
        out += 2;
    }
}

PuffResult puff_block(const uint8_t *data, size_t size, uint64_t *bit, Buffer *out) {
    Puffer p = {.data = data, .size = size, .bit = *bit, .out = out, .start = out->size, .at = out->size};

    buffer_extend(out, MARGIN);
    PuffResult result = read_header(&p) ? read_items(&p) : PUFF_INVALID;
    if (result == PUFF_INVALID || p.bit > (uint64_t) size * 8 || p.at - p.start > PUFF_SIZE_MAX) {
        buffer_truncate(out, p.start);
        return PUFF_INVALID;
    }
    buffer_truncate(out, p.at);
    *bit = p.bit;
    return result;
}

bool puff_trips_android(const uint8_t *data, size_t size, uint64_t first_bit, uint64_t end_bit) {
    _cleanup_(buffer_done) Buffer header = {0};
    Puffer p = {.data = data, .size = size, .bit = first_bit, .out = &header};
    const uint8_t *lengths = p.code_lengths.lengths;
    uint64_t limit = ROUND_UP(end_bit, 8);
    unsigned longest = 0;

    buffer_extend(&header, MARGIN);
    /* It looks as far ahead for the header's last code. */
    if (!read_header(&p) || limit - p.bit < CODE_LENGTH_BITS_MAX)
        return true;
    for (size_t i = 0; i < p.code_lengths.n_literals; i++)
        longest = MAX(longest, lengths[i]);
    /* Nearly every block, since the end-of-block code is among the rarest. */
    if (longest <= 2u * lengths[END_OF_BLOCK])
        return false;

    for (;;) {
        Bits b = peek(&p);
        unsigned symbol = take_symbol(&b, &p.literals);

        if (symbol == END_OF_BLOCK)
            return false;
        if (lengths[symbol] > lengths[END_OF_BLOCK] && limit - p.bit < longest)
            return true;
        if (symbol > END_OF_BLOCK) {
            take(&b, length_ranges[symbol - FIRST_LENGTH_SYMBOL].extra_bits);
            take(&b, distance_ranges[take_symbol(&b, &p.distances)].extra_bits);
        }
        p.bit = b.position;
    }
}
