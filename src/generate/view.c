#include "generate/view.h"

static void take(View *v, bool *taken, size_t n_blocks, Extent e) {
    for (uint64_t block = e.start; block < MIN(extent_end(e), n_blocks); block++)
        if (!taken[block]) {
            taken[block] = true;
            v->blocks[v->n++] = (uint32_t) block;
        }
}

View view_make(const Input *in, const Layout *layout, const bool *omit) {
    size_t n = layout->n_blocks;
    _cleanup_free_ bool *taken = omit ? xmemdup(omit, n * sizeof(bool)) : NEW(bool, n);
    _cleanup_free_ const Extents **file_at = NEW(const Extents *, n);
    View v = {in, NEW(uint32_t, n), 0};

    /* A file goes where its lowest block is. */
    for (const Extents *file = layout->files; file < layout->files + layout->n_files; file++)
        for (size_t i = 0; i < file->n; i++)
            if (file->items[i].start < n)
                file_at[file->items[i].start] = file;
    for (size_t block = 0; block < n; block++) {
        const Extents *file = taken[block] ? NULL : file_at[block];

        for (size_t i = 0; file && i < file->n; i++)
            take(&v, taken, n, file->items[i]);
        take(&v, taken, n, (Extent){block, 1});
    }
    return v;
}

void view_done(View *v) {
    free(v->blocks);
    *v = (View){0};
}

void view_locate(const View *v, const Extents *positions, Extents *out) {
    for (size_t i = 0; i < positions->n; i++)
        for (uint64_t at = positions->items[i].start; at < extent_end(positions->items[i]); at++)
            extents_append(out, v->blocks[at], 1);
}

int view_read(const View *v, Extent positions, Buffer *out, Error *error) {
    _cleanup_(extents_done) Extents blocks = {0};

    view_locate(v, &(Extents){&positions, 1}, &blocks);
    return input_read_extents(v->input, &blocks, out, error);
}
