#pragma once

/* The ends that transforms read from and write to. */

#include "base/error.h"
#include "base/memory.h"

/* Where a transform puts its output, in order. Embed it, and get back with CONTAINER_OF. */
typedef struct Sink {
    int (*write)(struct Sink *sink, const void *data, size_t size, Error *error);
} Sink;

/* Random access to a transform's old data. Callers stay within size. */
typedef struct Source {
    int (*read)(struct Source *source, uint64_t offset, void *data, size_t size, Error *error);
    uint64_t size;
} Source;

typedef struct MemorySource {
    Source source;
    const uint8_t *data;
} MemorySource;

MemorySource memory_source(const void *data, size_t size);

/* Appends to a buffer, and fails rather than let it grow past limit. */
typedef struct BufferSink {
    Sink sink;
    Buffer *buffer;
    size_t limit;
} BufferSink;

BufferSink buffer_sink(Buffer *buffer, size_t limit);
