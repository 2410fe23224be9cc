#pragma once

/* The blocks of a transfer list's "new" commands: one stream, which is brotli if its name ends in ".br".
 * It can be larger than the address space, so it does not go through codec/decoder.h. */

#include "recovery/package.h"

typedef struct NewData NewData;

int new_data_open(Package *package, const char *name, uint64_t needed_size, NewData **ret, Error *error);
/* Reads exactly size bytes. */
int new_data_read(NewData *d, uint8_t *data, size_t size, Error *error);
void new_data_free(NewData *d);
