#pragma once

/* What an image's file system tells about its blocks. Deltas work without it, on any data. */

#include "generate/input.h"

typedef enum Role {
    ROLE_NO_FILE,
    ROLE_FILE_START,
    ROLE_FILE_REST,
} Role;

typedef struct Layout {
    size_t n_blocks;
    /* For each block: it may differ on a device, through fstrim or just a mount, so no delta may read it. */
    bool *unstable;
    /* The files that are in several pieces. */
    Extents *files;
    size_t n_files;
    uint8_t *roles; /* a Role for each block, or NULL where the files are not known */
} Layout;

/* The input must not be an Android sparse image. A file system that cannot be read is a warning. */
int layout_read(const Input *in, Layout *ret, Error *error);
void layout_done(Layout *l);

/* For the file systems. Each returns 0 for an image of another kind. */
int layout_read_ext4(const Input *in, Layout *l, Error *error);
int layout_read_fat(const Input *in, Layout *l, Error *error);
void layout_mark_unstable(Layout *l, uint64_t offset, uint64_t size);
