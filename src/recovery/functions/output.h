#pragma once

/* Where a script writes a whole file or image. A file is replaced in one step. A partition is overwritten from its
 * start and keeps its size. Either is durable after output_commit(). */

#include "base/device.h"
#include "codec/stream.h"
#include "recovery/root.h"

typedef struct Output {
    Sink sink;
    char *path;
    char *temporary; /* NULL unless a file is being replaced */
    int fd;
    Device *device;
    uint64_t position;
} Output;

#define OUTPUT_INIT ((Output){.fd = -1})

/* path is as the script means it. Under /dev, a regular file stands in for a partition. */
int output_open(Output *o, const char *root, const char *path, Follow follow, uint64_t size, Error *error);
int output_open_partition(Output *o, const char *root, const char *path, uint64_t size, Error *error);
/* Gives a new file the owner and mode of another. Those of the file that it replaces are the default. */
int output_inherit(Output *o, const char *resolved_path, Error *error);
int output_commit(Output *o, Error *error);
/* Writes all the data, and commits. */
int output_put(Output *o, const Buffer *data, Error *error);
void output_done(Output *o);

/* True for a script's path that names a device. */
bool path_names_device(const char *path);
