#include "generate/deflate-hints.h"

#include "codec/code-predictor.h"
#include "codec/puff.h"
#include "codec/varint.h"

/* No patch makes hints smaller, so they may be only this share of the stream, and a little more. */
#define HINTS_SHARE 64
#define HINTS_FREE 64
/* Before the end, so that a wrong level is given up early. */
#define HINTS_SLACK (16 * KIB)

typedef struct Hinter {
    Predictor *predictor;
    Buffer puff, header, blocks, mistakes;
    SymbolCounts counts;
    uint64_t right_guesses;
} Hinter;

static void hinter_done(Hinter *h) {
    free(h->predictor);
    buffer_done(&h->puff);
    buffer_done(&h->header);
    buffer_done(&h->blocks);
    buffer_done(&h->mistakes);
}

static bool note_token(Hinter *h, Token t) {
    if (t.length > h->predictor->end - h->predictor->at)
        return false;

    Token guess = predictor_guess(h->predictor);
    if (guess.length == t.length && guess.distance == t.distance)
        h->right_guesses++;
    else {
        varint_append(&h->mistakes, h->right_guesses);
        varint_append(&h->mistakes, t.length);
        varint_append(&h->mistakes, t.distance);
        h->right_guesses = 0;
    }
    symbol_counts_add(&h->counts, h->predictor, t);
    predictor_accept(h->predictor, t);
    return true;
}

/* The puff is sound, since it was just made. */
static bool note_items(Hinter *h, const uint8_t *item) {
    for (bool ok = true; ok;) {
        uint32_t first = *item++;

        if (first < PUFF_MATCH) {
            size_t n = first + 1 + (first == PUFF_SHORT_MAX ? (size_t) read_be(item, 2) : 0);

            for (item += n + (first == PUFF_SHORT_MAX ? 2 : 0); n > 0 && ok; n--)
                ok = note_token(h, (Token){1, 0});
            continue;
        }

        uint32_t length = first - PUFF_MATCH + MATCH_MIN + (first == 0xff ? *item++ : 0);
        if (length == PUFF_END_LENGTH)
            return true;
        ok = note_token(h, (Token){length, (uint32_t) read_be(item, 2) + 1});
        item += 2;
    }
    return false;
}

static bool note_block(Hinter *h, const Buffer *packed, uint64_t *bit) {
    unsigned head = low_bits(peek_bits(packed->data, packed->size, *bit), 3);
    uint32_t start = h->predictor->at;

    if (head >> 1 == BLOCK_STORED) {
        *bit = ROUND_UP(*bit + 3, 8);

        uint32_t size = low_bits(peek_bits(packed->data, packed->size, *bit), 16);
        if (size > h->predictor->end - start)
            return false;
        *bit += 32 + 8 * (uint64_t) size;
        predictor_skip(h->predictor, size);
        varint_append(&h->blocks, N_BLOCK_HINTS * (uint64_t) size + HINT_STORED);
        return true;
    }

    buffer_truncate(&h->puff, 0);
    buffer_truncate(&h->header, 0);
    h->counts = (SymbolCounts){0};
    if (puff_block(packed->data, packed->size, bit, &h->puff) != PUFF_EXACT)
        return false;

    size_t header_size = 2 + (size_t) read_be(h->puff.data, 2) + 1;
    if (!note_items(h, h->puff.data + header_size))
        return false;
    predict_block_header(&h->counts, head & 1, &h->header);

    bool right = h->header.size == header_size && memcmp(h->header.data, h->puff.data, header_size) == 0;
    varint_append(&h->blocks,
                  N_BLOCK_HINTS * (uint64_t) (h->predictor->at - start) + (right ? HINT_PREDICTED : HINT_HEADER));
    buffer_append(&h->blocks, h->puff.data, right ? 0 : header_size);
    return true;
}

bool deflate_hints_make(const Buffer *packed, const Buffer *plain, unsigned level, Buffer *out) {
    _cleanup_(hinter_done) Hinter h = {.predictor = predictor_new(level)};
    uint64_t bit = 0;

    h.predictor->data = plain->data;
    h.predictor->end = (uint32_t) plain->size;
    for (bool final = false; !final;) {
        final = peek_bits(packed->data, packed->size, bit) & 1;
        if (!note_block(&h, packed, &bit) ||
            h.blocks.size + h.mistakes.size > bit / 8 / HINTS_SHARE + (final ? HINTS_FREE : HINTS_SLACK))
            return false;
    }
    varint_append(out, h.blocks.size);
    buffer_append(out, h.blocks.data, h.blocks.size);
    buffer_append(out, h.mistakes.data, h.mistakes.size);
    return true;
}
