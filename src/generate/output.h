#pragma once

/* Writes results and scratch files. */

#include "base/device.h"

/* A file that appears under its name only once it is complete. Or scratch space, which has none. */
typedef struct Output {
    char *path;
    char *temporary; /* NULL where the file system has files without a name */
    int fd;
    bool is_scratch;
} Output;

#define OUTPUT_INIT ((Output){.fd = -1})

int output_open(Output *o, const char *path, Error *error);
/* In the folder of the path near. Only its owner can read it, and nothing is left of it however the program ends. */
int output_open_scratch(Output *o, const char *near, Error *error);
/* A path in $TMPDIR or /var/tmp, to pass as near. */
char *scratch_path_private(void);
int output_write(const Output *o, uint64_t offset, const void *data, size_t size, Error *error);
int output_resize(const Output *o, uint64_t size, Error *error);
int output_commit(Output *o, Error *error);
void output_done(Output *o);

/* The first size bytes as a device, for the code that applies payloads. It borrows from the output. */
Device output_as_device(const Output *o, uint64_t size);

int output_whole_file(const char *path, const void *data, size_t size, Error *error);
