#pragma once

/* Shows some data with its compressed chunks unpacked in place. That is its text. One layer may lie on another. */

#include "codec/pack.h"
#include "generate/build.h"

typedef struct Chunk {
    uint64_t start, text_start;
    size_t packed_size, plain_size;
    uint64_t stored_at; /* its plain data, in the spool */
    uint64_t id;        /* the same for equal chunks */
    /* At first only what its header tells; after reproduce_chunks(), all that packs it again. */
    Packing packing;
    Buffer hints;
    bool has_tail;  /* it is not compressed; its text is its own bytes and then the hints, which lie elsewhere */
    bool too_large; /* for the memory limit, and so not in the spool */
    bool keep;
} Chunk;

typedef struct Chunks {
    Chunk *items;
    size_t n;
} Chunks;

/* It must not move once it is read. Safe from any thread while its chunks stay as they are. */
typedef struct Layer {
    Source text;
    Source *below;
    Spool *spool;
    Chunks chunks; /* in order, and not overlapping */
} Layer;

/* Drops the chunks that are not marked to keep, and lays out the text. */
void layer_settle(Layer *l);
void layer_done(Layer *l);

/* The first chunk that ends after this offset of the data below, or of the text. NULL for none. */
Chunk *layer_chunk_from(const Layer *l, uint64_t offset);
Chunk *layer_chunk_from_text(const Layer *l, uint64_t offset);
Chunk *layer_next_chunk(const Layer *l, const Chunk *c);

/* These map an offset. One within a chunk goes to the chunk's start. */
uint64_t layer_to_text(const Layer *l, uint64_t offset);
uint64_t layer_to_below(const Layer *l, uint64_t text_offset);

static inline Extent chunk_packed(const Chunk *c) {
    return (Extent){c->start, c->packed_size};
}

static inline Extent chunk_text(const Chunk *c) {
    return (Extent){c->text_start, c->plain_size};
}

static inline PackJob chunk_job(const Chunk *c) {
    return (PackJob){c->packing, c->plain_size, c->packed_size, c->hints.data, c->hints.size};
}

/* Appends a range of bytes. */
int source_append(Source *s, Extent range, Buffer *out, Error *error);
