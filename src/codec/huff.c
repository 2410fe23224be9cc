/* Turns puffs back into deflate blocks, bit for bit. */
#include "codec/deflate.h"
#include "codec/puff.h"

/* Bits to write, as value << 5 | count. A count of 0 means that the block has no code for it. */
typedef uint32_t Code;

typedef struct Codes {
    Code literals[FIXED_LITERAL_SYMBOLS], distances[DISTANCE_SYMBOLS];
    Code lengths[MATCH_MAX + 1]; /* with their extra bits */
} Codes;

/* The room for the output is there before it starts. */
typedef struct Huffer {
    const uint8_t *in, *end;
    uint8_t *out;
    uint64_t pending;
    unsigned n_pending;
    bool failed;
} Huffer;

void bit_writer_put(BitWriter *w, uint32_t bits, unsigned count) {
    w->pending |= (uint64_t) bits << w->n_pending;
    for (w->n_pending += count; w->n_pending >= 8; w->n_pending -= 8, w->pending >>= 8)
        *buffer_extend(&w->bytes, 1) = (uint8_t) w->pending;
}

static inline void put_bits(Huffer *h, uint32_t bits, unsigned count) {
    h->pending |= (uint64_t) bits << h->n_pending;
    h->n_pending += count;
    memcpy(h->out, &(uint64_t){htole64(h->pending)}, sizeof(uint64_t));
    h->out += h->n_pending / 8;
    h->pending >>= h->n_pending & ~7u;
    h->n_pending %= 8;
}

static inline void put_code(Huffer *h, Code code) {
    h->failed |= code == 0;
    put_bits(h, code >> 5, code & 31);
}

static inline unsigned next_byte(Huffer *h) {
    if (h->in < h->end)
        return *h->in++;
    h->failed = true;
    return 0;
}

static inline unsigned next_u16(Huffer *h) {
    unsigned high = next_byte(h);

    return high << 8 | next_byte(h);
}

static unsigned put_field(Huffer *h, unsigned value, unsigned count) {
    h->failed |= value >> count != 0;
    put_bits(h, low_bits(value, count), count);
    return low_bits(value, count);
}

static bool make_codes(const uint8_t *lengths, size_t n, Code *ret) {
    uint16_t codes[FIXED_LITERAL_SYMBOLS];

    if (!huffman_assign(lengths, n, codes))
        return false;
    for (size_t i = 0; i < n; i++)
        ret[i] = (Code) codes[i] << 5 | lengths[i];
    return true;
}

static Code with_extra_bits(Code code, unsigned extra, unsigned count) {
    return code > 0 ? (code | extra << (code & 31) << 5) + count : 0;
}

static bool write_code_lengths(Huffer *h, CodeLengths *c) {
    unsigned hlit = put_field(h, next_byte(h), 5), hdist = put_field(h, next_byte(h), 5);
    unsigned n = put_field(h, next_byte(h), 4) + 4;
    uint8_t lengths[CODE_LENGTH_SYMBOLS] = {0};
    Code codes[CODE_LENGTH_SYMBOLS];

    for (unsigned i = 0, pair = 0; i < n; i++) {
        pair = i % 2 == 0 ? next_byte(h) : pair << 4;
        lengths[code_length_order[i]] = (uint8_t) put_field(h, pair >> 4 & 15, 3);
    }
    if (!code_lengths_begin(c, hlit, hdist) || !make_codes(lengths, CODE_LENGTH_SYMBOLS, codes))
        return false;
    while (!code_lengths_complete(c) && !h->failed) {
        unsigned byte = next_byte(h), symbol = byte;
        SymbolRange range = {(uint16_t) byte, 0};

        for (unsigned i = 0; i < ELEMENTSOF(repeat_ranges) && byte >= repeat_ranges[i].base; i++) {
            symbol = FIRST_REPEAT_SYMBOL + i;
            range = repeat_ranges[i];
        }
        put_code(h, codes[symbol]);
        if (!code_lengths_add(c, symbol, put_field(h, byte - range.base, range.extra_bits)))
            return false;
    }
    return true;
}

static bool write_header(Huffer *h, Codes *codes) {
    size_t size = next_u16(h) + 1;
    const uint8_t *start = h->in;
    unsigned first = next_byte(h), type = first >> 5 & 3;
    CodeLengths c;

    put_bits(h, first >> 7 | type << 1, 3);
    if (type == BLOCK_FIXED)
        code_lengths_fixed(&c);
    else if (type != BLOCK_DYNAMIC || !write_code_lengths(h, &c))
        return false;

    *codes = (Codes){0};
    if (h->failed || (size_t) (h->in - start) != size || !make_codes(c.lengths, c.n_literals, codes->literals) ||
        !make_codes(c.lengths + c.n_literals, c.n_distances, codes->distances))
        return false;
    /* In rising order, so that 258 ends up with its own symbol. */
    for (size_t i = 0; i < ELEMENTSOF(length_ranges); i++)
        for (unsigned extra = 0; extra < 1u << length_ranges[i].extra_bits; extra++)
            codes->lengths[length_ranges[i].base + extra] =
                with_extra_bits(codes->literals[FIRST_LENGTH_SYMBOL + i], extra, length_ranges[i].extra_bits);
    return true;
}

/* offset is the distance less one. Two symbols share each power of two. */
static inline void put_distance(Huffer *h, const Codes *codes, unsigned offset) {
    unsigned extra_bits = 30 - (unsigned) __builtin_clz(offset | 2);
    Code code = codes->distances[2 * extra_bits + (offset >> extra_bits)];

    h->failed |= code == 0;
    put_bits(h, code >> 5 | low_bits(offset, extra_bits) << (code & 31), (code & 31) + extra_bits);
}

/* By value, so that the state can live in registers. */
static Huffer write_items(Huffer h, const Codes *codes) {
    while (!h.failed) {
        unsigned first = next_byte(&h);

        if (first < PUFF_MATCH) {
            size_t n = first + 1 + (first == PUFF_SHORT_MAX ? next_u16(&h) : 0);
            if (n > (size_t) (h.end - h.in))
                break;
            while (n-- > 0)
                put_code(&h, codes->literals[*h.in++]);
            continue;
        }

        unsigned length = first - PUFF_MATCH + MATCH_MIN + (first == 0xff ? next_byte(&h) : 0);
        if (length == PUFF_END_LENGTH) {
            put_code(&h, codes->literals[END_OF_BLOCK]);
            return h;
        }

        unsigned offset = next_u16(&h);
        if (length > MATCH_MAX || offset >= DISTANCE_MAX)
            break;
        put_code(&h, codes->lengths[length]);
        put_distance(&h, codes, offset);
    }
    h.failed = true;
    return h;
}

bool huff_blocks(const uint8_t *puff, size_t size, BitWriter *out) {
    /* No byte of a puff stands for more than 16 bits. The rest is for an item that is cut short, and the last store. */
    Huffer h = {puff, puff + size, buffer_extend(&out->bytes, 2 * size + 64), out->pending, out->n_pending, false};
    Codes codes;

    while (h.in < h.end && !h.failed)
        if (write_header(&h, &codes))
            h = write_items(h, &codes);
        else
            h.failed = true;
    buffer_truncate(&out->bytes, (size_t) (h.out - out->bytes.data));
    out->pending = h.pending;
    out->n_pending = h.n_pending;
    return !h.failed;
}
