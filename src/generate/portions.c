/* Operations write whole blocks, and chunks end anywhere. A chunk belongs to the operation in which it ends, and the
 * one before carries its first bytes as they are. So it is cheap to cut just after a chunk's start. */
#include "generate/portions.h"

/* Unless a single chunk is larger. */
#define TEXT_SIZE_MAX (4 * MIB)
/* From a portion's first position to its last, which bounds what a repair from the full payload costs. */
#define SPAN_MAX (4 * REPLACE_BLOCKS_MAX)
#define GAP_BLOCKS_MIN 8
#define CHEAP_CUT (4 * BLOCK)
/* Within a stream in a file system, a cut costs a block of the latter. That is paid only to spare this share of the
 * memory limit, and for a text that is this many times larger. */
#define DEAR_CUT_MEMORY_SHARE 4
#define DEAR_CUT_TEXT_RATIO 64

typedef struct Cut {
    uint64_t position, text_offset;
    uint64_t cost; /* the bytes that are carried as they are */
} Cut;

typedef struct Planner {
    const Unpacked *new;
    uint64_t memory_max;
    Portions portions;
    uint64_t text_size; /* of the last */
} Planner;

static Cut cut_at(const Unpacked *u, uint64_t position) {
    Cut cut = {position, position * BLOCK, 0};

    for (const Layer *l = u->layers; l < u->layers + RECIPE_LAYERS; l++) {
        const Chunk *c = layer_chunk_from(l, cut.text_offset);

        cut.cost += c && c->start < cut.text_offset ? cut.text_offset - c->start : 0;
        cut.text_offset = layer_to_text(l, cut.text_offset);
    }
    return cut;
}

static bool *find_wanted_positions(const Unpacked *u) {
    bool *wanted = NEW(bool, u->view->n);

    for (size_t depth = 0; depth < RECIPE_LAYERS; depth++)
        for (size_t i = 0; i < u->layers[depth].chunks.n; i++) {
            const Chunk *c = &u->layers[depth].chunks.items[i];
            uint64_t first = c->start, last = first + c->packed_size - 1;

            for (size_t below = depth; below-- > 0;) {
                first = layer_to_below(&u->layers[below], first);
                last = layer_to_below(&u->layers[below], last);
            }
            memset(wanted + first / BLOCK, true, (size_t) (last / BLOCK - first / BLOCK + 1));
        }
    /* What lies between the chunks of one file is stored plain here, but may have been compressed before. */
    for (size_t position = 0, end = 0; position < u->view->n; position++)
        if (wanted[position]) {
            if (end > 0 && position - end < GAP_BLOCKS_MIN)
                memset(wanted + end, true, position - end);
            end = position + 1;
        }
    return wanted;
}

static void add_stretch(Planner *p, Cut from, Cut to) {
    Portions *all = &p->portions;
    uint64_t size = to.text_offset - from.text_offset;

    if (all->n == 0 || (size > 0 && (p->text_size + size > TEXT_SIZE_MAX ||
                                     to.position - all->items[all->n - 1].items[0].start > SPAN_MAX))) {
        APPEND(all->items, all->n)->n = 0;
        p->text_size = 0;
    }
    extents_append(&all->items[all->n - 1], from.position, to.position - from.position);
    p->text_size += size;
}

static void add_run(Planner *p, uint64_t start, uint64_t end) {
    Cut last = cut_at(p->new, start);

    for (uint64_t position = start + 1; position <= end; position++) {
        Cut cut = cut_at(p->new, position);
        uint64_t size = cut.text_offset - last.text_offset;

        if (position == end || (size > 0 && cut.cost <= CHEAP_CUT) ||
            (size >= p->memory_max / DEAR_CUT_MEMORY_SHARE && cut.cost <= size / DEAR_CUT_TEXT_RATIO)) {
            add_stretch(p, last, cut);
            last = cut;
        }
    }
}

Portions plan_portions(const Unpacked *new, uint64_t memory_max) {
    _cleanup_free_ bool *wanted = find_wanted_positions(new);
    Planner p = {.new = new, .memory_max = memory_max};

    for (size_t start = 0, end; start < new->view->n; start = end + 1) {
        for (end = start; end < new->view->n &&wanted[end];)
            end++;
        add_run(&p, start, end);
    }
    return p.portions;
}

void portions_done(Portions *p) {
    for (size_t i = 0; i < p->n; i++)
        extents_done(&p->items[i]);
    free(p->items);
    *p = (Portions){0};
}
