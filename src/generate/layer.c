#include "generate/layer.h"

#include <errno.h>

#include "base/fileio.h"

static Chunk *find_chunk(const Layer *l, uint64_t offset, Extent (*place)(const Chunk *)) {
    size_t low = 0;

    for (size_t high = l->chunks.n; low < high;) {
        size_t middle = low + (high - low) / 2;
        if (extent_end(place(&l->chunks.items[middle])) <= offset)
            low = middle + 1;
        else
            high = middle;
    }
    return low < l->chunks.n ? &l->chunks.items[low] : NULL;
}

Chunk *layer_chunk_from(const Layer *l, uint64_t offset) {
    return find_chunk(l, offset, chunk_packed);
}

Chunk *layer_chunk_from_text(const Layer *l, uint64_t offset) {
    return find_chunk(l, offset, chunk_text);
}

Chunk *layer_next_chunk(const Layer *l, const Chunk *c) {
    size_t next = (size_t) (c - l->chunks.items) + 1;

    return next < l->chunks.n ? &l->chunks.items[next] : NULL;
}

uint64_t layer_to_text(const Layer *l, uint64_t offset) {
    const Chunk *c = layer_chunk_from(l, offset);

    return c ? c->text_start - (c->start - MIN(offset, c->start)) : l->text.size - (l->below->size - offset);
}

uint64_t layer_to_below(const Layer *l, uint64_t text_offset) {
    const Chunk *c = layer_chunk_from_text(l, text_offset);

    return c ? c->start - (c->text_start - MIN(text_offset, c->text_start))
             : l->below->size - (l->text.size - text_offset);
}

static int read_plain(const Layer *l, const Chunk *c, uint64_t offset, void *data, size_t size, Error *error) {
    ssize_t n = pread_full(l->spool->file.fd, data, size, c->stored_at + offset - c->text_start);

    if (n != (ssize_t) size)
        return error_errno(error, ERROR_GENERIC, n < 0 ? errno : ENODATA, "cannot read the scratch file beside %s",
                           l->spool->file.path);
    return 0;
}

static int layer_read(Source *source, uint64_t offset, void *data, size_t size, Error *error) {
    const Layer *l = CONTAINER_OF(source, Layer, text);

    for (size_t done = 0, n; done < size; done += n, offset += n) {
        const Chunk *c = layer_chunk_from_text(l, offset);
        bool inside = c && c->text_start <= offset;
        uint8_t *to = (uint8_t *) data + done;

        n = (size_t) MIN(size - done, (inside ? extent_end(chunk_text(c)) : c ? c->text_start : UINT64_MAX) - offset);
        if ((inside ? read_plain(l, c, offset, to, n, error)
                    : l->below->read(l->below, layer_to_below(l, offset), to, n, error)) < 0)
            return -1;
    }
    return 0;
}

void layer_settle(Layer *l) {
    uint64_t growth = 0;
    size_t kept = 0;

    for (size_t i = 0; i < l->chunks.n; i++) {
        Chunk c = l->chunks.items[i];

        if (!c.keep) {
            buffer_done(&c.hints);
            continue;
        }
        c.text_start = c.start + growth;
        growth += (uint64_t) c.plain_size - c.packed_size;
        l->chunks.items[kept++] = c;
    }
    l->chunks.n = kept;
    l->text = (Source){layer_read, l->below->size + growth};
}

void layer_done(Layer *l) {
    for (size_t i = 0; i < l->chunks.n; i++)
        buffer_done(&l->chunks.items[i].hints);
    free(l->chunks.items);
    l->chunks = (Chunks){0};
}

int source_append(Source *s, Extent range, Buffer *out, Error *error) {
    return s->read(s, range.start, buffer_extend(out, (size_t) range.count), (size_t) range.count, error);
}
