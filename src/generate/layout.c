#include "generate/layout.h"

int layout_read(const Input *in, Layout *ret, Error *error) {
    *ret = (Layout){.n_blocks = input_blocks(in), .unstable = NEW(bool, input_blocks(in))};
    /* What follows the image in its partition is unknown. */
    layout_mark_unstable(ret, in->size, ROUND_UP(in->size, BLOCK) - in->size);
    return layout_read_ext4(in, ret, error) < 0 ? -1 : layout_read_fat(in, ret, error);
}

void layout_done(Layout *l) {
    for (size_t i = 0; i < l->n_files; i++)
        free(l->files[i].items);
    free(l->files);
    free(l->unstable);
    free(l->roles);
    *l = (Layout){0};
}

void layout_mark_unstable(Layout *l, uint64_t offset, uint64_t size) {
    for (uint64_t block = offset / BLOCK; size > 0 && block < l->n_blocks && block * BLOCK < offset + size; block++)
        l->unstable[block] = true;
}
