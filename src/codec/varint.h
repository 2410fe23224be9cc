#pragma once

/* Numbers in LEB128, and a reader of messages that are made of them. */

#include "base/memory.h"

void varint_append(Buffer *b, uint64_t value);

/* A failure is sticky and gives zeros, so that a parser need only ask once for each record. */
typedef struct ByteReader {
    const uint8_t *data;
    size_t left;
    bool failed;
} ByteReader;

/* Fails for a number above max. */
uint64_t byte_reader_number(ByteReader *r, uint64_t max);
/* Borrows the next bytes. NULL where there are too few. */
const uint8_t *byte_reader_take(ByteReader *r, size_t size);
