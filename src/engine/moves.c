#include "engine/moves.h"

#include "payload/index.h"

/* Bytes of the target that hold a part of a piece. */
typedef struct Origin {
    Extent bytes;
    size_t find;
} Origin;

typedef struct Moves {
    const Finder *finder;
    Origin *origins; /* by their start */
    size_t n_origins;
    bool *seen;
} Moves;

static Extent bytes_of(const Finder *f, Extent blocks, int64_t shift) {
    return (Extent){blocks.start * f->context.block_size + (uint64_t) shift, blocks.count * f->context.block_size};
}

static void list_origins(Moves *m) {
    const Finder *f = m->finder;

    for (size_t i = 0; i < f->n_finds; i++) {
        const Extents *extents = &f->finds[i].step->operation->target;

        for (size_t j = 0; f->finds[i].place == PLACE_TARGET && j < extents->n; j++)
            *APPEND(m->origins, m->n_origins) = (Origin){bytes_of(f, extents->items[j], f->finds[i].shift), i};
    }
    if (m->n_origins > 0)
        qsort(m->origins, m->n_origins, sizeof(Origin), extent_compare);
}

/* The first that may reach the offset, given that none is longer than a piece. */
static size_t first_origin_near(const Moves *m, uint64_t offset) {
    size_t low = 0;

    for (size_t high = m->n_origins; low < high;) {
        size_t middle = low + (high - low) / 2;
        if (m->origins[middle].bytes.start + PIECE_SIZE_MAX <= offset)
            low = middle + 1;
        else
            high = middle;
    }
    return low;
}

/* A piece not yet seen that lies where this one belongs, or NULL. */
static const Origin *find_obstacle(const Moves *m, size_t find) {
    const Extents *extents = &m->finder->finds[find].step->operation->target;

    for (size_t i = 0; i < extents->n; i++) {
        Extent goal = bytes_of(m->finder, extents->items[i], 0);

        for (size_t j = first_origin_near(m, goal.start);
             j < m->n_origins && m->origins[j].bytes.start < extent_end(goal); j++)
            if (!m->seen[m->origins[j].find] && extent_overlaps(m->origins[j].bytes, goal))
                return &m->origins[j];
    }
    return NULL;
}

/* Depth first: a piece moves after all that are in its way. */
size_t *moves_order(const Finder *f, size_t *ret_count) {
    Moves m = {.finder = f, .seen = NEW(bool, f->n_finds)};
    _cleanup_free_ size_t *stack = NEW(size_t, f->n_finds);
    size_t *order = NEW(size_t, f->n_finds), n = 0, depth = 0;

    list_origins(&m);
    for (size_t i = 0; i < m.n_origins; i++)
        for (const Origin *next = m.seen[m.origins[i].find] ? NULL : &m.origins[i]; next || depth > 0;) {
            if (next) {
                m.seen[next->find] = true;
                stack[depth++] = next->find;
            } else
                order[n++] = stack[--depth];
            next = depth > 0 ? find_obstacle(&m, stack[depth - 1]) : NULL;
        }
    free(m.origins);
    free(m.seen);
    *ret_count = n;
    return order;
}
