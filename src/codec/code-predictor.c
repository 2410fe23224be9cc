#include "codec/code-predictor.h"

#define CODE_LENGTH_BITS_MAX 7
#define CODE_LENGTH_SYMBOLS_MIN 4
#define NODES_MAX (2 * LITERAL_SYMBOLS)

enum {
    REPEAT_LAST,
    REPEAT_ZERO,
    REPEAT_MANY_ZEROS
};

/* The first nodes are the symbols. */
typedef struct Tree {
    struct {
        uint32_t weight;
        uint16_t height, parent;
    } nodes[NODES_MAX];
    uint16_t heap[LITERAL_SYMBOLS + 1]; /* from index 1 */
    size_t n_heap;
    uint16_t joined[NODES_MAX]; /* in the order in which they got their parent */
    size_t n_joined;
} Tree;

void symbol_counts_add(SymbolCounts *c, const Predictor *p, Token t) {
    if (t.distance == 0) {
        c->literals[p->data[p->at - p->start]]++;
        return;
    }

    /* Four length symbols and two distance symbols share each power of two. */
    uint32_t length = t.length - MATCH_MIN, length_bits = 29 - (uint32_t) __builtin_clz(length | 4);
    uint32_t offset = t.distance - 1, offset_bits = 30 - (uint32_t) __builtin_clz(offset | 2);
    c->literals[t.length == MATCH_MAX ? LITERAL_SYMBOLS - 1
                                      : FIRST_LENGTH_SYMBOL + 4 * length_bits + (length >> length_bits)]++;
    c->distances[2 * offset_bits + (offset >> offset_bits)]++;
}

static bool comes_first(const Tree *t, uint16_t a, uint16_t b) {
    return t->nodes[a].weight != t->nodes[b].weight ? t->nodes[a].weight < t->nodes[b].weight
                                                    : t->nodes[a].height <= t->nodes[b].height;
}

static void sink(Tree *t, size_t at, uint16_t node) {
    for (size_t child; (child = 2 * at) <= t->n_heap; at = child) {
        child += child < t->n_heap && comes_first(t, t->heap[child + 1], t->heap[child]);
        if (comes_first(t, node, t->heap[child]))
            break;
        t->heap[at] = t->heap[child];
    }
    t->heap[at] = node;
}

/* Returns how many symbols there are up to the last with a code. */
static size_t plant_leaves(Tree *t, const uint32_t *counts, size_t n) {
    size_t used = 0;

    for (size_t symbol = 0; symbol < n; symbol++)
        if (counts[symbol] > 0) {
            t->nodes[t->heap[++t->n_heap] = (uint16_t) symbol].weight = counts[symbol];
            used = symbol + 1;
        }
    /* Old decoders want two codes at least. */
    while (t->n_heap < 2)
        t->nodes[t->heap[++t->n_heap] = (uint16_t) (used <= 2 ? used++ : 0)].weight = 1;
    for (size_t i = t->n_heap / 2; i > 0; i--)
        sink(t, i, t->heap[i]);
    return used;
}

static void join_nodes(Tree *t, uint16_t next) {
    for (; t->n_heap > 1; next++) {
        uint16_t a = t->heap[1];

        t->n_heap--;
        sink(t, 1, t->heap[t->n_heap + 1]);

        uint16_t b = t->heap[1];
        t->nodes[next].weight = t->nodes[a].weight + t->nodes[b].weight;
        t->nodes[next].height = (uint16_t) (MAX(t->nodes[a].height, t->nodes[b].height) + 1);
        t->nodes[a].parent = t->nodes[b].parent = next;
        t->joined[t->n_joined++] = a;
        t->joined[t->n_joined++] = b;
        sink(t, 1, next);
    }
}

/* Gives each symbol the length of its code, and returns as plant_leaves() does. */
static size_t choose_lengths(const uint32_t *counts, size_t n, unsigned limit, uint8_t *lengths) {
    uint8_t depths[NODES_MAX] = {0};
    unsigned with_length[CODE_BITS_MAX + 1] = {0};
    int too_deep = 0;
    Tree t = {0};
    size_t used = plant_leaves(&t, counts, n);

    join_nodes(&t, (uint16_t) n);
    for (size_t i = t.n_joined; i-- > 0;) {
        uint16_t node = t.joined[i];
        unsigned depth = depths[t.nodes[node].parent] + 1u;

        too_deep += depth > limit;
        depths[node] = (uint8_t) MIN(depth, limit);
        with_length[depths[node]] += node < n;
    }
    memcpy(lengths, depths, n);
    if (too_deep == 0)
        return used;

    /* Each leaf that moves down a level makes room beside it. Then the rarest symbols get the longest codes. */
    for (; too_deep > 0; too_deep -= 2) {
        unsigned length = limit - 1;

        while (length > 1 && with_length[length] == 0)
            length--;
        with_length[length]--;
        with_length[length + 1] += 2;
        with_length[limit]--;
    }
    for (size_t i = 0, length = limit; i < t.n_joined; i++)
        if (t.joined[i] < n) {
            while (length > 1 && with_length[length] == 0)
                length--;
            with_length[length]--;
            lengths[t.joined[i]] = (uint8_t) length;
        }
    return used;
}

static void append_symbol(unsigned symbol, size_t extra, uint32_t *counts, Buffer *out) {
    counts[symbol]++;
    *buffer_extend(out, 1) =
        (uint8_t) (symbol < FIRST_REPEAT_SYMBOL ? symbol : repeat_ranges[symbol - FIRST_REPEAT_SYMBOL].base + extra);
}

static void append_runs(const uint8_t *lengths, size_t n, uint32_t *counts, Buffer *out) {
    for (size_t at = 0, run; at < n; at += run) {
        unsigned length = lengths[at];
        /* A length has to stand once before it can be repeated. */
        size_t lead = length > 0 && (at == 0 || lengths[at - 1] != length);

        for (run = 1; at + run < n && lengths[at + run] == length && run < (length == 0 ? 138 : lead + 6);)
            run++;
        for (size_t i = 0; i < (run < lead + 3 ? run : lead); i++)
            append_symbol(length, 0, counts, out);
        if (run < lead + 3)
            continue;
        if (length == 0 && run > 10)
            append_symbol(FIRST_REPEAT_SYMBOL + REPEAT_MANY_ZEROS, run - 11, counts, out);
        else
            append_symbol(FIRST_REPEAT_SYMBOL + (length == 0 ? REPEAT_ZERO : REPEAT_LAST), run - lead - 3, counts, out);
    }
}

void predict_block_header(const SymbolCounts *c, bool final, Buffer *out) {
    uint8_t literals[LITERAL_SYMBOLS], distances[DISTANCE_SYMBOLS], run_lengths[CODE_LENGTH_SYMBOLS];
    uint32_t run_counts[CODE_LENGTH_SYMBOLS] = {0};
    _cleanup_(buffer_done) Buffer runs = {0};
    SymbolCounts all = *c;

    all.literals[END_OF_BLOCK] = 1;
    size_t n_literals = choose_lengths(all.literals, LITERAL_SYMBOLS, CODE_BITS_MAX, literals);
    size_t n_distances = choose_lengths(all.distances, DISTANCE_SYMBOLS, CODE_BITS_MAX, distances);
    append_runs(literals, n_literals, run_counts, &runs);
    append_runs(distances, n_distances, run_counts, &runs);
    choose_lengths(run_counts, CODE_LENGTH_SYMBOLS, CODE_LENGTH_BITS_MAX, run_lengths);

    size_t n = CODE_LENGTH_SYMBOLS;
    while (n > CODE_LENGTH_SYMBOLS_MIN && run_lengths[code_length_order[n - 1]] == 0)
        n--;

    uint8_t fields[] = {(uint8_t) (final << 7 | BLOCK_DYNAMIC << 5), (uint8_t) (n_literals - FIRST_LENGTH_SYMBOL),
                        (uint8_t) (n_distances - 1), (uint8_t) (n - CODE_LENGTH_SYMBOLS_MIN)};
    write_be(buffer_extend(out, 2), 2, sizeof(fields) + DIV_ROUND_UP(n, 2) + runs.size - 1);
    buffer_append(out, fields, sizeof(fields));
    for (size_t i = 0; i < n; i += 2)
        *buffer_extend(out, 1) = (uint8_t) (run_lengths[code_length_order[i]] << 4 |
                                            (i + 1 < n ? run_lengths[code_length_order[i + 1]] : 0));
    buffer_append(out, runs.data, runs.size);
}
