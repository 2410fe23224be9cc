/* Makes a partition's operations from its old and new images. */
#include "generate/patch.h"
#include "generate/plan.h"
#include "generate/recompress.h"

typedef struct Delta {
    const Build *build;
    Blocks old_blocks;
    Side old, new;
    AnchorIndex index;
    Pieces pieces;
    size_t first_operation; /* that of the first piece */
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

    if (blocks_scan(b->old_input, b->old_input->size, false, b->workers, build_label(b, "Reading old").s,
                    &d->old_blocks, error) < 0 ||
        layout_read(b->old_input, &layout, error) < 0)
        return -1;
    b->partition->old_image.hash = d->old_blocks.hash;
    d->old = (Side){&d->old_blocks, view_make(b->old_input, &layout, layout.unstable), {0}};
    return deflates_find(&d->old.view, b->android, b->workers, &d->old.deflates, error);
}

static size_t count_old_data_blocks(const Delta *d) {
    size_t n = 0;

    for (size_t i = 0; i < d->old.view.n; i++)
        n += !block_is_zero(&d->old_blocks, d->old.view.blocks[i]);
    return n;
}

static int read_new_side(Delta *d, Error *error) {
    const Build *b = d->build;
    _cleanup_(layout_done) Layout layout = {0};
    _cleanup_free_ bool *settled = NEW(bool, b->new_blocks.n);

    if (layout_read(b->new_input, &layout, error) < 0)
        return -1;
    for (size_t block = 0; block < b->new_blocks.n; block++)
        settled[block] = !build_must_write(b, block);
    if (b->recompress_memory > 0) {
        _cleanup_(view_done) View all = view_make(b->new_input, &layout, settled);

        if (build_recompressed(b, &d->old.view, &all, count_old_data_blocks(d), settled, error) < 0)
            return -1;
    }
    d->new = (Side){&b->new_blocks, view_make(b->new_input, &layout, settled), {0}};
    return deflates_find(&d->new.view, b->android, b->workers, &d->new.deflates, error);
}

static int index_old_side(Delta *d, Error *error) {
    bool changed = false;

    for (size_t i = 0; i < d->pieces.n; i++)
        changed |= d->pieces.items[i].kind == PIECE_CHANGED;
    if (!changed)
        return 0;
    return anchor_index_build(&d->old.view, &d->old.deflates, count_old_data_blocks(d), d->build->workers,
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
    Operation *op = &d->build->partition->operations[d->first_operation + index];
    PatchContext context = {d->build, &d->new.view, &d->new.deflates, &d->index};

    view_locate(&d->new.view, &piece->positions, &op->target);

    if (piece->kind == PIECE_CHANGED)
        return patch_encode(&context, &piece->positions, &piece->old_positions, op, error);
    return piece->kind == PIECE_COPY ? encode_copy(d, piece, op, error) : 0;
}

static uint64_t first_block(const Operation *op) {
    uint64_t first = UINT64_MAX;

    for (size_t i = 0; i < op->target.n; i++)
        first = MIN(first, op->target.items[i].start);
    return first;
}

static int compare_operations(const void *a, const void *b) {
    return compare_u64(&(uint64_t){first_block(a)}, &(uint64_t){first_block(b)});
}

int build_delta(const Build *b, Error *error) {
    _cleanup_(delta_done) Delta d = {.build = b};

    if (read_old_side(&d, error) < 0 || read_new_side(&d, error) < 0)
        return -1;
    deflates_drop_common(&d.old.deflates, &d.new.deflates);
    d.pieces = plan_pieces(&d.old, &d.new);
    if (index_old_side(&d, error) < 0)
        return -1;
    d.first_operation = b->partition->n_operations;
    for (size_t i = 0; i < d.pieces.n; i++)
        build_add(b, OP_ZERO);
    if (workers_run(b->workers, build_label(b, "Diffing").s, d.pieces.n, encode_task, &d, error) < 0)
        return -1;
    if (d.first_operation > 0)
        qsort(b->partition->operations, b->partition->n_operations, sizeof(Operation), compare_operations);
    return 0;
}
