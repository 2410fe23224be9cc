#pragma once

/* Writes of any order, on a medium that takes an image only from start to end. What comes early waits in a file that
 * has no name. Bytes that come twice must be the same. Not safe from several threads. */

#include "payload/manifest.h"

/* Zeros of any length, or at most a page of the file. */
typedef struct Early {
    uint64_t offset, size;
    size_t page; /* SIZE_MAX for zeros */
} Early;

typedef struct Sequencer {
    const char *folder; /* for the file */
    int (*append)(void *userdata, const void *data, size_t size, Error *error);
    void *userdata;

    uint64_t position;
    Early *heap; /* the lowest offset first */
    size_t n_early;
    size_t *free_pages;
    size_t n_free, n_pages;
    int fd; /* once there is a page */
} Sequencer;

/* NULL data stands for zeros. */
int sequencer_write(Sequencer *s, uint64_t offset, const void *data, uint64_t size, Error *error);
void sequencer_done(Sequencer *s);

/* Tells whether the folder can have such a file. Returns what open() does. */
int sequencer_open_file(const char *folder);
/* How large the file gets at most, if the operations run one by one. False if they leave a gap in the image. */
bool sequencer_measure(const Partition *partition, uint32_t block_size, uint64_t *ret);
