/* Cuts a partition into the pieces of an adaptive payload, and makes their index. A device looks for each piece at
 * every byte, so a cut need not fall where an earlier image had one. It should fall where change begins and ends: at
 * the start of a file. */
#include "codec/sieve.h"
#include "generate/build.h"
#include "generate/layout.h"
#include "payload/index.h"

#define PIECE_BLOCKS_MAX ((size_t) (PIECE_SIZE_MAX / BLOCK))

/* Smaller pieces are found more often, and larger ones compress better. Files share a piece until it has the small
 * size, and what is not known to be a file is cut to that. A larger file is cut to the large size. */
#define SMALL_BLOCKS ((size_t) 8)
#define LARGE_BLOCKS ((size_t) 64)

/* A block's content, and how many blocks of the image have it. */
typedef struct Tally {
    BlockId id;
    size_t count;
} Tally;

typedef struct Cutter {
    const Build *build;
    Layout layout;
    size_t small; /* SMALL_BLOCKS, or more where that gives too many pieces */
    /* The pieces that are being filled. Directories and the like lie between the files and change with every release,
     * so they are gathered apart, and each piece passes over the other's blocks. */
    Extents files, other;
    Tally *tallies;
    size_t n_tallies;
} Cutter;

static void cutter_done(Cutter *c) {
    layout_done(&c->layout);
    free(c->tallies);
}

static Role role_of(const Cutter *c, size_t block) {
    return c->layout.roles && block < c->layout.n_blocks ? c->layout.roles[block] : ROLE_NO_FILE;
}

static void end_piece(const Cutter *c, Extents *piece) {
    if (piece->n > 0)
        build_add(c->build, OP_REPLACE)->target = *piece;
    *piece = (Extents){0};
}

static void add_block(const Cutter *c, Extents *piece, size_t block, size_t limit) {
    extents_append(piece, block, 1);
    if (extents_blocks(piece) >= MIN(limit, PIECE_BLOCKS_MAX))
        end_piece(c, piece);
}

static bool is_large_file(const Cutter *c, size_t first) {
    size_t n = 1;

    while (n < c->small && role_of(c, first + n) == ROLE_FILE_REST)
        n++;
    return n == c->small;
}

static void add_file_block(Cutter *c, size_t block) {
    bool starts = role_of(c, block) == ROLE_FILE_START, follows = extents_end(&c->files) == block;

    /* Where a file is split depends on where it lies, so an earlier image is unlikely to have the same split. */
    if (starts ? extents_blocks(&c->files) >= c->small || is_large_file(c, block) : !follows)
        end_piece(c, &c->files);
    add_block(c, &c->files, block, MAX(LARGE_BLOCKS, 2 * c->small));
}

static void cut(Cutter *c) {
    const Build *b = c->build;

    for (size_t block = 0; block < b->new_blocks.n; block++) {
        if (!build_must_write(b, block))
            continue;
        if (build_starts_zeros(b, block)) {
            size_t n = build_count_zeros(b, block, PIECE_BLOCKS_MAX);

            extents_append(&build_add(b, OP_ZERO)->target, block, n);
            block += n - 1;
        } else if (role_of(c, block) != ROLE_NO_FILE)
            add_file_block(c, block);
        else {
            if (!c->layout.roles && extents_end(&c->other) != block)
                end_piece(c, &c->other);
            add_block(c, &c->other, block, c->small);
        }
    }
    end_piece(c, &c->files);
    end_piece(c, &c->other);
}

static void cut_to_fit(Cutter *c, size_t operations_max) {
    Partition *p = c->build->partition;

    for (cut(c); p->n_operations > operations_max && c->small < PIECE_BLOCKS_MAX; cut(c)) {
        while (p->n_operations > 0)
            operation_done(&p->operations[--p->n_operations]);
        free(TAKE_PTR(p->operations));
        c->small += c->small / 4;
    }
}

static int id_compare(const void *a, const void *b) {
    return memcmp(a, b, sizeof(BlockId));
}

static void tally_blocks(Cutter *c) {
    const Blocks *blocks = &c->build->new_blocks;
    Tally *all = c->tallies = NEW(Tally, blocks->n);

    for (size_t i = 0; i < blocks->n; i++)
        all[i].id = blocks->ids[i];
    qsort(all, blocks->n, sizeof(Tally), id_compare);
    for (size_t i = 0; i < blocks->n; i++) {
        if (c->n_tallies == 0 || !block_id_equal(all[i].id, all[c->n_tallies - 1].id))
            all[c->n_tallies++] = all[i];
        all[c->n_tallies - 1].count++;
    }
}

/* The rarest, so that a licence that heads a thousand files does not send the device to all of them. */
static uint16_t choose_key_block(const Cutter *c, const Extents *piece) {
    const Blocks *blocks = &c->build->new_blocks;
    size_t fewest = SIZE_MAX;
    uint16_t best = 0, n = 0;

    for (const Extent *e = piece->items; e < piece->items + piece->n; e++)
        for (size_t block = (size_t) e->start; block < extent_end(*e); block++, n++) {
            const Tally *t = bsearch(&blocks->ids[block], c->tallies, c->n_tallies, sizeof(Tally), id_compare);

            if (t && t->count < fewest && !block_is_zero(blocks, block)) {
                fewest = t->count;
                best = n;
            }
        }
    return best;
}

static int encode_task(void *userdata, size_t index, Error *error) {
    const Cutter *c = userdata;
    const Build *b = c->build;
    Operation *op = &b->partition->operations[index];
    _cleanup_(buffer_done) Buffer data = {0};

    if (op->type == OP_ZERO)
        return 0;
    if (build_replace(b, op, &data, error) < 0)
        return -1;

    uint16_t key_block = choose_key_block(c, &op->target);
    b->partition->pieces[index] =
        (Piece){sha256_of(data.data, data.size), block_key(data.data + key_block * BLOCK, BLOCK), key_block};
    return 0;
}

int build_adaptive(const Build *b, size_t operations_max, Error *error) {
    _cleanup_(cutter_done) Cutter c = {.build = b, .small = SMALL_BLOCKS};
    Partition *p = b->partition;

    if (layout_read(b->new_input, &c.layout, error) < 0)
        return -1;
    cut_to_fit(&c, operations_max);
    tally_blocks(&c);
    p->pieces = NEW(Piece, p->n_operations);
    return workers_run(b->workers, build_label(b, "Compressing").s, p->n_operations, encode_task, &c, error);
}
