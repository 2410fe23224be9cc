/* Makes a partition's operations from its old and new images. */
#include "generate/patch.h"
#include "generate/plan.h"

typedef struct Delta {
    const Build *build;
    Blocks old_blocks;
    Side old, new;
    AnchorIndex index;
    Pieces pieces;
} Delta;

static void side_done(Side *side) {
    view_done(&side->view);
    deflates_done(&side->deflates);
}

static void delta_done(Delta *d) {
    blocks_done(&d->old_blocks);
    side_done(&d->old);
    side_done(&d->new);
    anchor_index_done(&d->index);
    pieces_done(&d->pieces);
}

static int read_old_side(Delta *d, Error *error) {
    const Build *b = d->build;
    _cleanup_(layout_done) Layout layout = {0};

    if (blocks_scan(b->old_input, b->old_input->size, b->workers, build_label(b, "Reading old").s, &d->old_blocks,
                    error) < 0 ||
        layout_read(b->old_input, &layout, error) < 0)
        return -1;
    b->partition->old_image.hash = d->old_blocks.hash;
    d->old = (Side){&d->old_blocks, view_make(b->old_input, &layout, layout.unstable), {0}};
    return deflates_find(&d->old.view, b->android, b->workers, &d->old.deflates, error);
}

static int read_new_side(Delta *d, Error *error) {
    const Build *b = d->build;
    _cleanup_(layout_done) Layout layout = {0};
    _cleanup_free_ bool *computed = NEW(bool, b->new_blocks.n);

    if (layout_read(b->new_input, &layout, error) < 0)
        return -1;
    for (size_t block = 0; block < b->new_blocks.n; block++)
        computed[block] = !build_must_write(b, block);
    d->new = (Side){&b->new_blocks, view_make(b->new_input, &layout, computed), {0}};
    return deflates_find(&d->new.view, b->android, b->workers, &d->new.deflates, error);
}

static int index_old_side(Delta *d, Error *error) {
    size_t data_blocks = 0;
    bool changed = false;

    for (size_t i = 0; i < d->pieces.n; i++)
        changed |= d->pieces.items[i].kind == PIECE_CHANGED;
    if (!changed)
        return 0;
    for (size_t i = 0; i < d->old.view.n; i++)
        data_blocks += !block_is_zero(&d->old_blocks, d->old.view.blocks[i]);
    return anchor_index_build(&d->old.view, &d->old.deflates, data_blocks, d->build->workers,
                              build_label(d->build, "Indexing").s, &d->index, error);
}

static int encode_copy(const Delta *d, const Piece *piece, Operation *op, Error *error) {
    _cleanup_(buffer_done) Buffer data = {0};

    op->type = OP_SOURCE_COPY;
    view_locate(&d->old.view, &piece->old_positions, &op->source);
    if (input_read_extents(d->build->old_input, &op->source, &data, error) < 0)
        return -1;
    op->source_hash = sha256_of(data.data, data.size);
    op->has_source_hash = true;
    return 0;
}

static int encode_task(void *userdata, size_t index, Error *error) {
    const Delta *d = userdata;
    const Piece *piece = &d->pieces.items[index];
    Operation *op = &d->build->partition->operations[index];
    PatchContext context = {d->build, &d->new.view, &d->new.deflates, &d->index};

    view_locate(&d->new.view, &piece->positions, &op->target);

    if (piece->kind == PIECE_CHANGED)
        return patch_encode(&context, &piece->positions, &piece->old_positions, op, error);
    return piece->kind == PIECE_COPY ? encode_copy(d, piece, op, error) : 0;
}

int build_delta(const Build *b, Error *error) {
    _cleanup_(delta_done) Delta d = {.build = b};

    if (read_old_side(&d, error) < 0 || read_new_side(&d, error) < 0)
        return -1;
    deflates_drop_common(&d.old.deflates, &d.new.deflates);
    d.pieces = plan_pieces(&d.old, &d.new);
    if (index_old_side(&d, error) < 0)
        return -1;
    for (size_t i = 0; i < d.pieces.n; i++)
        build_add(b, OP_ZERO);
    return workers_run(b->workers, build_label(b, "Diffing").s, d.pieces.n, encode_task, &d, error);
}
