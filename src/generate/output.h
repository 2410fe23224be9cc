#pragma once

/* Writes results and scratch files. */

#include "base/device.h"

/* A file that appears under its name only once it is complete. One that is never committed is scratch space. */
typedef struct Output {
    char *path;
    char *temporary; /* NULL where the file system has files without a name */
    int fd;
} Output;

#define OUTPUT_INIT ((Output){.fd = -1})

int output_open(Output *o, const char *path, Error *error);
int output_write(const Output *o, uint64_t offset, const void *data, size_t size, Error *error);
int output_resize(const Output *o, uint64_t size, Error *error);
int output_commit(Output *o, Error *error);
void output_done(Output *o);

/* The first size bytes as a device, for the code that applies payloads. It borrows from the output. */
Device output_as_device(const Output *o, uint64_t size);

int output_whole_file(const char *path, const void *data, size_t size, Error *error);
