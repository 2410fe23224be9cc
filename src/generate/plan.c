#include "generate/plan.h"

#define NOWHERE UINT32_MAX
/* Shorter runs join their neighbours, so that the device has fewer and larger writes. */
#define RUN_BLOCKS_MIN 8
#define COPY_SIZE_MAX (4 * MIB)
/* Counted with the deflate blocks puffed, which is what the device holds. */
#define CHANGED_SIZE_MAX (2 * MIB)
/* An operation with a bad source is fetched from the full payload instead, in pieces of REPLACE_BLOCKS_MAX. */
#define REGIONS_MAX 4

typedef struct Planner {
    const Side *old, *new;
    uint32_t *table; /* old positions, by the id of their block */
    size_t table_size;
    /* For each new position: */
    uint8_t *kinds;
    uint32_t *origins;
} Planner;

/* A piece that is still growing. */
typedef struct Group {
    Piece piece;
    uint64_t size;
    uint32_t regions[REGIONS_MAX];
    size_t n_regions;
} Group;

static void planner_done(Planner *p) {
    free(p->table);
    free(p->kinds);
    free(p->origins);
}

static BlockId id_at(const Side *side, size_t position) {
    return side->blocks->ids[side->view.blocks[position]];
}

static bool is_zero_at(const Side *side, size_t position) {
    return block_is_zero(side->blocks, side->view.blocks[position]);
}

static uint32_t *table_slot(const Planner *p, BlockId id) {
    size_t i = (size_t) (id.words[0] % p->table_size);

    while (p->table[i] != NOWHERE && !block_id_equal(id_at(p->old, p->table[i]), id))
        i = (i + 1) % p->table_size;
    return &p->table[i];
}

static void index_old_blocks(Planner *p) {
    p->table_size = 2 * p->old->view.n + 1;
    p->table = memset(NEW(uint32_t, p->table_size), 0xff, p->table_size * sizeof(uint32_t));
    for (size_t position = p->old->view.n; position-- > 0;)
        *table_slot(p, id_at(p->old, position)) = (uint32_t) position;
}

static bool is_same(const Planner *p, size_t position, uint32_t origin) {
    return origin < p->old->view.n && block_id_equal(id_at(p->new, position), id_at(p->old, origin));
}

/* A block's origin is the one after its predecessor's, unless only another has its content. */
static void find_origins(Planner *p) {
    uint32_t next = 0;

    for (size_t position = 0; position < p->new->view.n; position++, next++) {
        bool zero = is_zero_at(p->new, position);

        if (!zero && !is_same(p, position, next) && *table_slot(p, id_at(p->new, position)) != NOWHERE)
            next = *table_slot(p, id_at(p->new, position));
        p->origins[position] = next;
        p->kinds[position] = zero ? PIECE_ZERO : is_same(p, position, next) ? PIECE_COPY : PIECE_CHANGED;
    }
}

/* Short runs of zeros between copies are copied too, where the old image has them. */
static bool can_be_copied(const Planner *p, size_t start, size_t end) {
    for (size_t position = start; position < end; position++)
        if (!is_same(p, position, p->origins[position]))
            return false;
    return true;
}

/* Gives the kind to the short runs that lie between two blocks of that kind. */
static void absorb_short_runs(Planner *p, PieceKind kind) {
    for (size_t position = 0, end = 0; position < p->new->view.n; position++) {
        if (p->kinds[position] != kind)
            continue;
        if (end > 0 && position - end < RUN_BLOCKS_MIN && (kind == PIECE_CHANGED || can_be_copied(p, end, position)))
            memset(p->kinds + end, (int) kind, position - end);
        end = position + 1;
    }
}

/* A deflate block can be puffed only if one operation writes all of it. */
static void widen_to_deflates(Planner *p) {
    const Deflates *deflates = &p->new->deflates;
    _cleanup_free_ uint8_t *before = xmemdup(p->kinds, p->new->view.n);

    for (size_t i = 0; i < deflates->n; i++) {
        Extent run = deflate_positions(&deflates->items[i]);
        if (memchr(before + run.start, PIECE_CHANGED, (size_t) run.count))
            memset(p->kinds + run.start, PIECE_CHANGED, (size_t) run.count);
    }
}

static void close_group(Group *g, Pieces *out) {
    if (g->piece.positions.n > 0)
        *APPEND(out->items, out->n) = g->piece;
    *g = (Group){0};
}

static bool enter_region(Group *g, uint32_t block) {
    uint32_t region = (uint32_t) (block / REPLACE_BLOCKS_MAX);

    for (size_t i = 0; i < g->n_regions; i++)
        if (g->regions[i] == region)
            return true;
    if (g->n_regions == REGIONS_MAX)
        return false;
    g->regions[g->n_regions++] = region;
    return true;
}

/* What a block adds to its piece, with the growth of the deflate blocks that start in it. */
static uint64_t weigh(const Side *new, size_t position) {
    uint64_t size = BLOCK;

    for (size_t i = deflates_from(&new->deflates, position), end = deflates_from(&new->deflates, position + 1); i < end;
         i++) {
        const Deflate *d = &new->deflates.items[i];
        size += d->puff_size - MIN(d->puff_size, (d->end_bit - d->first_bit) / 8);
    }
    return size;
}

static void add_to_group(const Planner *p, size_t position, Group *g, Pieces *out) {
    const uint64_t limits[] = {
        [PIECE_ZERO] = ZERO_BLOCKS_MAX * BLOCK, [PIECE_COPY] = COPY_SIZE_MAX, [PIECE_CHANGED] = CHANGED_SIZE_MAX};
    PieceKind kind = p->kinds[position];
    uint32_t block = p->new->view.blocks[position];
    uint64_t size = kind == PIECE_CHANGED ? weigh(p->new, position) : BLOCK;

    if (g->size + size > limits[kind] || (kind != PIECE_ZERO && !enter_region(g, block))) {
        close_group(g, out);
        enter_region(g, block);
    }
    g->piece.kind = kind;
    g->piece.first_block = g->size == 0 ? block : MIN(g->piece.first_block, block);
    g->size += size;
    extents_append(&g->piece.positions, position, 1);
    if (kind != PIECE_ZERO)
        extents_append(&g->piece.old_positions, p->origins[position], 1);
}

static int compare_pieces(const void *a, const void *b) {
    const Piece *x = a, *y = b;

    return (x->first_block > y->first_block) - (x->first_block < y->first_block);
}

Pieces plan_pieces(const Side *old, const Side *new) {
    size_t n = new->view.n;
    _cleanup_(planner_done) Planner p = {old, new, .kinds = NEW(uint8_t, n), .origins = NEW(uint32_t, n)};
    Group groups[N_PIECE_KINDS] = {0};
    Pieces pieces = {0};

    index_old_blocks(&p);
    find_origins(&p);
    widen_to_deflates(&p);
    absorb_short_runs(&p, PIECE_CHANGED);
    absorb_short_runs(&p, PIECE_COPY);
    for (size_t position = 0; position < n; position++)
        add_to_group(&p, position, &groups[p.kinds[position]], &pieces);
    for (size_t i = 0; i < N_PIECE_KINDS; i++)
        close_group(&groups[i], &pieces);
    if (pieces.n > 0)
        qsort(pieces.items, pieces.n, sizeof(Piece), compare_pieces);
    return pieces;
}

void pieces_done(Pieces *p) {
    for (size_t i = 0; i < p->n; i++) {
        extents_done(&p->items[i].positions);
        extents_done(&p->items[i].old_positions);
    }
    free(p->items);
}
