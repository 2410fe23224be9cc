#include "codec/stream.h"

static int memory_read(Source *source, uint64_t offset, void *data, size_t size, _unused_ Error *error) {
    if (size > 0)
        memcpy(data, CONTAINER_OF(source, MemorySource, source)->data + offset, size);
    return 0;
}

MemorySource memory_source(const void *data, size_t size) {
    return (MemorySource){{memory_read, size}, data};
}

static int buffer_write(Sink *sink, const void *data, size_t size, Error *error) {
    BufferSink *s = CONTAINER_OF(sink, BufferSink, sink);

    if (s->buffer->size > s->limit || size > s->limit - s->buffer->size)
        return error_set(error, ERROR_OPERATION, "the output is longer than %zu bytes", s->limit);
    buffer_append(s->buffer, data, size);
    return 0;
}

BufferSink buffer_sink(Buffer *buffer, size_t limit) {
    return (BufferSink){{buffer_write}, buffer, limit};
}
