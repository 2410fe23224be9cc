#include "generate/unpacked.h"

#include "base/log.h"
#include "generate/find-chunks.h"
#include "generate/reproduce.h"

/* Less is not worth a message. */
#define REPORTED_SIZE_MIN (64 * KIB)

enum {
    OUTER,
    INNER
};
_Static_assert(RECIPE_LAYERS == 2, "this file knows an outer layer and an inner one");

typedef struct Ids {
    uint64_t *items; /* sorted */
    size_t n;
} Ids;

static void ids_done(Ids *ids) {
    free(ids->items);
}

static int read_view(Source *source, uint64_t offset, void *data, size_t size, Error *error) {
    const View *v = CONTAINER_OF(source, Unpacked, raw)->view;

    for (size_t done = 0, n; done < size; done += n, offset += n) {
        size_t first = (size_t) (offset / BLOCK), end = first + 1;

        while ((uint64_t) end * BLOCK < offset + (size - done) && v->blocks[end] == v->blocks[end - 1] + 1)
            end++;
        n = (size_t) MIN((uint64_t) end * BLOCK - offset, size - done);
        if (input_read(v->input, (uint64_t) v->blocks[first] * BLOCK + offset % BLOCK, (uint8_t *) data + done, n,
                       error) < 0)
            return -1;
    }
    return 0;
}

/* Adds what is too large to left. */
static int find_all(const Build *b, Spool *spool, Unpacked *u, uint64_t left[N_PACK_FORMATS], Error *error) {
    Source *below = &u->raw;

    u->raw = (Source){read_view, (uint64_t) u->view->n * BLOCK};
    for (Layer *l = u->layers; l < u->layers + RECIPE_LAYERS; below = &l++->text) {
        *l = (Layer){.below = below, .spool = spool};
        if (layer_find_chunks(l, l == &u->layers[OUTER], b->recompress_memory, b->workers, error) < 0)
            return -1;
        for (size_t i = 0; i < l->chunks.n; i++) {
            const Chunk *c = &l->chunks.items[i];

            /* The outer layer leaves it for the inner one to find again. */
            if (c->too_large && l == &u->layers[INNER])
                left[c->packing.format] += c->packed_size;
        }
        layer_settle(l);
    }
    return 0;
}

static Ids list_ids(const Unpacked *u) {
    Ids ids = {NEW(uint64_t, u->layers[OUTER].chunks.n + u->layers[INNER].chunks.n), 0};

    for (const Layer *l = u->layers; l < u->layers + RECIPE_LAYERS; l++)
        for (size_t i = 0; i < l->chunks.n; i++)
            ids.items[ids.n++] = l->chunks.items[i].id;
    qsort(ids.items, ids.n, sizeof(uint64_t), compare_u64);
    return ids;
}

static bool lies_in_one_chunk(const Layer *outer, const Chunk *inner) {
    const Chunk *c = layer_chunk_from_text(outer, inner->start);

    return c && c->text_start <= inner->start && extent_end(chunk_packed(inner)) <= extent_end(chunk_text(c));
}

/* What both images have matches as it is, with no work for the device. But an old kernel that stays installed is
 * still the best source for the new one. */
static void keep_changed(Unpacked *u, const Ids *others, bool is_old) {
    for (Layer *l = u->layers; l < u->layers + RECIPE_LAYERS; l++)
        for (size_t i = 0; i < l->chunks.n; i++) {
            Chunk *c = &l->chunks.items[i];

            c->keep = !bsearch(&c->id, others->items, others->n, sizeof(uint64_t), compare_u64) ||
                      (is_old && c->plain_size > FILE_SYSTEM_CHUNK_MAX &&
                       (l == &u->layers[OUTER] || !lies_in_one_chunk(&u->layers[OUTER], c)));
            /* It is of use only to a stream that needs it. */
            c->keep &= !c->has_tail;
        }
}

/* An inner chunk needs all the outer ones that it lies in. */
static void keep_wrappers(Unpacked *u) {
    const Layer *outer = &u->layers[OUTER];

    for (size_t i = 0; i < u->layers[INNER].chunks.n; i++) {
        const Chunk *inner = &u->layers[INNER].chunks.items[i];

        for (Chunk *c = layer_chunk_from_text(outer, inner->start);
             inner->keep && c && extent_overlaps(chunk_text(c), chunk_packed(inner)); c = layer_next_chunk(outer, c))
            c->keep = true;
    }
}

/* The inner chunks move as outer ones before them go back to their packed size. */
static void settle(Unpacked *u) {
    const Layer *outer = &u->layers[OUTER];
    const Chunk *passed = layer_chunk_from(outer, 0);
    uint64_t shrinkage = 0;

    for (size_t i = 0; i < u->layers[INNER].chunks.n; i++) {
        Chunk *inner = &u->layers[INNER].chunks.items[i];

        for (; passed && extent_end(chunk_text(passed)) <= inner->start; passed = layer_next_chunk(outer, passed))
            shrinkage += passed->keep ? 0 : (uint64_t) passed->plain_size - passed->packed_size;
        for (const Chunk *c = passed; c && extent_overlaps(chunk_text(c), chunk_packed(inner));
             c = layer_next_chunk(outer, c))
            inner->keep &= c->keep;
        inner->start -= shrinkage;
    }
    layer_settle(&u->layers[OUTER]);
    layer_settle(&u->layers[INNER]);
}

/* A new stream that stays packed resembles only an old one that does. */
static void follow_failures(Layer *old, const Layer *new, const uint64_t failed[N_PACK_FORMATS]) {
    uint64_t reproduced[N_PACK_FORMATS] = {0};

    for (size_t i = 0; i < new->chunks.n; i++)
        reproduced[new->chunks.items[i].packing.format] += new->chunks.items[i].packed_size;
    for (size_t i = 0; i < old->chunks.n; i++) {
        PackFormat format = old->chunks.items[i].packing.format;

        old->chunks.items[i].keep &= failed[format] <= reproduced[format];
    }
}

int unpack_images(const Build *b, Spool *spool, Unpacked *old, Unpacked *new, Error *error) {
    uint64_t left[N_PACK_FORMATS] = {0}, left_old[N_PACK_FORMATS] = {0}, left_outer[N_PACK_FORMATS] = {0};
    Label label = build_label(b, "Reproducing");

    if (find_all(b, spool, old, left_old, error) < 0 || find_all(b, spool, new, left, error) < 0)
        return -1;

    _cleanup_(ids_done) Ids old_ids = list_ids(old), new_ids = list_ids(new);
    keep_changed(old, &new_ids, true);
    keep_changed(new, &old_ids, false);
    if (reproduce_chunks(&new->layers[INNER], b->recompress_memory, b->workers, label.s, left, error) < 0)
        return -1;
    keep_wrappers(new);
    if (reproduce_chunks(&new->layers[OUTER], b->recompress_memory, b->workers, label.s, left_outer, error) < 0)
        return -1;
    settle(new);
    follow_failures(&old->layers[INNER], &new->layers[INNER], left);
    keep_wrappers(old);
    settle(old);

    for (PackFormat f = 0; f < N_PACK_FORMATS; f++)
        if (left[f] + left_outer[f] >= REPORTED_SIZE_MIN)
            log_info("Leaving %s of %s data in %s as it is: no setting reproduces it within %s of memory.",
                     format_size(left[f] + left_outer[f]).s, pack_format_name(f), b->partition->name,
                     format_size(b->recompress_memory).s);
    return 0;
}

void unpacked_done(Unpacked *u) {
    for (size_t i = 0; i < RECIPE_LAYERS; i++)
        layer_done(&u->layers[i]);
}
