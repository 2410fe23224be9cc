#include "codec/predictor.h"

#include "base/memory.h"

/* gzip keeps the end of its window for the data ahead. */
#define REACH (DISTANCE_MAX - MATCH_MAX - MATCH_MIN - 1)
/* From further away, the shortest match costs more than its literals. */
#define SHORT_MATCH_REACH 4096
#define GREEDY_LEVEL_MAX 3
#define LITERAL ((Token){1, 0})

static const struct {
    uint16_t good;   /* with a match this long in hand, a quarter of the tries are made */
    uint16_t settle; /* a match this long is not put off; at a greedy level, a longer one is not indexed */
    uint16_t enough; /* ends the search */
    uint16_t tries;
} efforts[] = {
    [1] = {4, 4, 8, 4}, {4, 5, 16, 8},     {4, 6, 32, 32},       {4, 4, 16, 16},       {8, 16, 32, 32},
    {8, 16, 128, 128},  {8, 32, 128, 256}, {32, 128, 258, 1024}, {32, 258, 258, 4096},
};

Predictor *predictor_new(unsigned level) {
    Predictor *p = NEW(Predictor, 1);

    p->level = level;
    return p;
}

static inline uint32_t *latest_like(Predictor *p, uint32_t at) {
    const uint8_t *s = p->data + (at - p->start);

    return &p->latest[low_bits((uint64_t) (s[0] << 10 ^ s[1] << 5 ^ s[2]), PREDICTOR_HASH_BITS)];
}

static void index_up_to(Predictor *p, uint32_t limit) {
    for (; p->indexed < limit && p->indexed + MATCH_MIN <= p->end; p->indexed++) {
        uint32_t *latest = latest_like(p, p->indexed);

        p->earlier[p->indexed % DISTANCE_MAX] = *latest;
        *latest = p->indexed;
    }
}

/* The best match that is longer than to_beat, or a literal. Position 0 stands for none, so nothing matches it. */
static Token find_match(Predictor *p, uint32_t at, uint32_t to_beat) {
    uint32_t limit = MIN(p->end - at, MATCH_MAX), enough = MIN(limit, efforts[p->level].enough);
    unsigned tries = efforts[p->level].tries / (to_beat >= efforts[p->level].good ? 4u : 1u);
    const uint8_t *wanted = p->data + (at - p->start);
    Token best = LITERAL;

    if (limit <= to_beat)
        return best;
    index_up_to(p, at);
    /* Only the first try may lie at the very limit. */
    for (uint32_t there = *latest_like(p, at), reach = REACH; tries > 0 && there > 0 && at - there <= reach;
         there = p->earlier[there % DISTANCE_MAX], reach = REACH - 1, tries--) {
        const uint8_t *found = wanted - (at - there);
        uint32_t length = 0;

        if (found[to_beat] != wanted[to_beat] || found[to_beat - 1] != wanted[to_beat - 1])
            continue;
        while (length < limit && found[length] == wanted[length])
            length++;
        if (length <= to_beat)
            continue;
        best = (Token){length, at - there};
        to_beat = length;
        if (length >= enough)
            break;
    }
    return best;
}

Token predictor_guess(Predictor *p) {
    Token here = p->ahead.distance > 0 ? p->ahead : find_match(p, p->at, MATCH_MIN - 1);

    p->ahead = LITERAL;
    if (here.distance == 0 || p->level <= GREEDY_LEVEL_MAX)
        return here;
    if (here.length == MATCH_MIN && here.distance > SHORT_MATCH_REACH)
        return LITERAL;
    if (here.length < efforts[p->level].settle)
        p->ahead = find_match(p, p->at + 1, here.length);
    return p->ahead.distance > 0 ? LITERAL : here;
}

void predictor_accept(Predictor *p, Token t) {
    if (t.distance > 0)
        p->ahead = LITERAL;
    if (p->level <= GREEDY_LEVEL_MAX && t.length > efforts[p->level].settle) {
        index_up_to(p, p->at + 1);
        p->indexed = p->at + t.length;
    }
    p->at += t.length;
}

void predictor_skip(Predictor *p, uint32_t size) {
    p->ahead = LITERAL;
    p->at += size;
    index_up_to(p, p->at);
}
