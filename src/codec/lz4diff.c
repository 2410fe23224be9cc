#include "codec/lz4diff.h"

#include <lz4.h>
#include <lz4hc.h>

#include "base/sha256.h"
#include "base/text.h"
#include "codec/bspatch.h"
#include "codec/lz4diff-header.h"
#include "codec/puffpatch.h"

#define CACHE_MAX (4 * MIB)
/* The generator offers liblz4 all the rest of the file for each cluster, and what follows a cluster changes its bytes.
 * But matches reach back only 64 KiB, so those that run this far past its end all stop at the same place, and seeing
 * more changes no choice between them. */
#define MARGIN (256 * KIB)
#define REACH_MAX (CLUSTER_UNPACKED_MAX + 2 * MARGIN)
/* For estimates. */
#define USUAL_RATIO 3
#define USUAL_PACKED_SIZE (4 * KIB)

/* The old data, unpacked. */
typedef struct UnpackedSource {
    Source source;
    Source *old;
    const ClusterMap *map;
    uint8_t **cache; /* one for each cluster */
    uint64_t cached_size;
    Buffer packed;
} UnpackedSource;

/* Takes the new data unpacked. */
typedef struct PackingSink {
    Sink sink;
    Sink *out;
    const ClusterMap *map;
    size_t index;   /* the next cluster to go out */
    uint64_t reach; /* how much input it gets, or 0 before its first try */
    Buffer window;
    uint64_t window_start;
    size_t used; /* bytes at the start of the window that have gone out */
    Buffer packed;
    void *hc_state;
} PackingSink;

static void empty_cache(UnpackedSource *s) {
    for (size_t i = 0; s->cache && i < s->map->n; i++)
        free(TAKE_PTR(s->cache[i]));
    s->cached_size = 0;
}

static void unpacked_source_done(UnpackedSource *s) {
    empty_cache(s);
    free(s->cache);
    buffer_done(&s->packed);
}

static int load_cluster(UnpackedSource *s, size_t index, Error *error) {
    const Cluster *c = &s->map->items[index];
    size_t padding = 0, packed_size = (size_t) c->packed_size;

    buffer_truncate(&s->packed, 0);
    if (s->old->read(s->old, c->packed_start, buffer_extend(&s->packed, packed_size), packed_size, error) < 0)
        return -1;
    /* A block cannot start with a zero, which would be a match with nothing before it. */
    while (padding < packed_size && s->packed.data[padding] == 0)
        padding++;

    /* A patch moves through its source mostly forwards, so little is lost by forgetting everything. */
    if (s->cached_size + c->size > CACHE_MAX)
        empty_cache(s);
    s->cache[index] = xmalloc((size_t) c->size);
    s->cached_size += c->size;
    /* Partial, because padding may follow, and the block may hold more than the file uses of it. */
    if (LZ4_decompress_safe_partial((const char *) s->packed.data + padding, (char *) s->cache[index],
                                    (int) (packed_size - padding), (int) c->size, (int) c->size) != (int) c->size)
        return error_set(error, ERROR_OPERATION, "source cluster %zu is not the LZ4 data that the patch says", index);
    return 0;
}

static int compare_offset(const void *key, const void *item) {
    uint64_t offset = *(const uint64_t *) key;
    const Cluster *c = item;

    return offset < c->start ? -1 : offset - c->start >= c->size;
}

static int unpacked_read(Source *source, uint64_t offset, void *data, size_t size, Error *error) {
    UnpackedSource *s = CONTAINER_OF(source, UnpackedSource, source);

    for (size_t done = 0, n; done < size; done += n, offset += n) {
        const Cluster *c = bsearch(&offset, s->map->items, s->map->n, sizeof(Cluster), compare_offset);
        size_t index = (size_t) (c - s->map->items);
        uint64_t within = offset - c->start;
        uint8_t *to = (uint8_t *) data + done;

        n = (size_t) MIN(size - done, c->size - within);
        if (cluster_is_stored(c)) {
            if (s->old->read(s->old, c->packed_start + within, to, n, error) < 0)
                return -1;
            continue;
        }
        if (!s->cache[index] && load_cluster(s, index, error) < 0)
            return -1;
        memcpy(to, s->cache[index] + within, n);
    }
    return 0;
}

static void packing_sink_done(PackingSink *s) {
    buffer_done(&s->window);
    buffer_done(&s->packed);
    free(s->hc_state);
}

/* Fills s->packed with as much of the next size bytes as fits, and returns how many that are. */
static size_t compress_cluster(PackingSink *s, const Cluster *c, size_t size) {
    const char *from = (const char *) s->window.data + s->used;
    int taken = (int) size, room = (int) c->packed_size;

    buffer_truncate(&s->packed, 0);
    char *to = (char *) buffer_extend(&s->packed, (size_t) room);
    int n = s->map->algorithm == LZ4_ALGORITHM_HC
                ? LZ4_compress_HC_destSize(s->hc_state, from, to, &taken, room, s->map->level)
                : LZ4_compress_destSize(from, to, &taken, room);
    size_t padding = (size_t) (room - n);

    if (s->map->pads_in_front)
        memmove(to + padding, to, (size_t) n);
    memset(s->map->pads_in_front ? to : to + n, 0, padding);
    return (size_t) taken;
}

static int check_packed(const PackingSink *s, const Cluster *c, Error *error) {
    if (!c->hash || memcmp(sha256_of(s->packed.data, s->packed.size).bytes, c->hash, sizeof(Digest)) == 0)
        return 0;
    return error_advise(error, ERROR_SOURCE,
                        "use the full payload, which FALLBACK_URL may name, or a delta without LZ4DIFF",
                        "liblz4 %s compresses cluster %zu to other bytes than the liblz4 that made this delta",
                        LZ4_versionString(), s->index);
}

static int write_cluster(PackingSink *s, const Cluster *c, const uint8_t *packed, Error *error) {
    MemorySource made = memory_source(packed, (size_t) c->packed_size);

    if (!c->fixup && s->out->write(s->out, packed, (size_t) c->packed_size, error) < 0)
        return -1;
    if (c->fixup && bspatch(&made.source, c->fixup, c->fixup_size, c->packed_size, s->out, error) < 0)
        return error_prefix(error, "the fix-up of cluster %zu", s->index);
    s->used += (size_t) c->size;
    s->reach = 0;
    s->index++;
    return 1;
}

/* This and the next return 1 after a step, and 0 if they need more input. */
static int step_stored(PackingSink *s, const Cluster *c, size_t available, Error *error) {
    const uint8_t *data = s->window.data + s->used;

    if (c->fixup)
        return available < c->size ? 0 : write_cluster(s, c, data, error);

    /* A run of stored blocks is one cluster, of any size. */
    uint64_t left = c->start + c->size - (s->window_start + s->used);
    size_t n = (size_t) MIN(available, left);
    if (s->out->write(s->out, data, n, error) < 0)
        return -1;
    s->used += n;
    s->index += n == left;
    return 1;
}

static int step_compressed(PackingSink *s, const Cluster *c, size_t available, Error *error) {
    uint64_t rest = s->map->listed_size - c->start;

    if (s->reach == 0)
        s->reach = MIN(c->size + 2 * MARGIN, rest);
    if (available < s->reach)
        return 0;
    if (compress_cluster(s, c, (size_t) s->reach) + MARGIN <= s->reach || s->reach == rest)
        return check_packed(s, c, error) < 0 ? -1 : write_cluster(s, c, s->packed.data, error);

    /* liblz4 took far more than the image's cluster holds, as it does in a long run of zeros. */
    if (s->reach == REACH_MAX)
        return error_set(error, ERROR_OPERATION, "target cluster %zu takes in more than the limit of %s", s->index,
                         format_size(CLUSTER_UNPACKED_MAX).s);
    s->reach = MIN(2 * s->reach, MIN(rest, REACH_MAX));
    return 1;
}

/* The inner patch writes no more than the unpacked size, so whatever is in the window belongs to a cluster. */
static int packing_write(Sink *sink, const void *data, size_t size, Error *error) {
    PackingSink *s = CONTAINER_OF(sink, PackingSink, sink);
    int r = 1;

    if (s->used >= MARGIN) {
        memmove(s->window.data, s->window.data + s->used, s->window.size - s->used);
        buffer_truncate(&s->window, s->window.size - s->used);
        s->window_start += s->used;
        s->used = 0;
    }
    buffer_append(&s->window, data, size);
    while (r > 0 && s->used < s->window.size) {
        const Cluster *c = &s->map->items[s->index];

        r = (cluster_is_stored(c) ? step_stored : step_compressed)(s, c, s->window.size - s->used, error);
    }
    return MIN(r, 0);
}

int lz4diff_apply(Source *old, const uint8_t *patch, size_t patch_size, uint64_t new_size, Sink *sink, Error *error) {
    _cleanup_(lz4diff_header_done) Lz4diffHeader h = {0};
    _cleanup_(unpacked_source_done) UnpackedSource from = {.old = old, .map = &h.source};
    _cleanup_(packing_sink_done) PackingSink to = {.sink = {packing_write}, .out = sink, .map = &h.target};
    size_t inner = lz4diff_header_size(patch, patch_size);

    if (lz4diff_header_decode(patch, patch_size, old->size, new_size, &h, error) < 0)
        return -1;
    from.source = (Source){unpacked_read, h.source.size};
    from.cache = NEW(uint8_t *, h.source.n);
    if (h.target.algorithm == LZ4_ALGORITHM_HC)
        to.hc_state = xmalloc((size_t) LZ4_sizeofStateHC());
    return (h.puffin ? puffpatch : bspatch)(&from.source, patch + inner, patch_size - inner, h.target.size, &to.sink,
                                            error);
}

/* From the sizes alone: the event loop asks, and a header can list a million clusters. */
uint64_t lz4diff_memory(const uint8_t *patch, size_t patch_size, uint64_t old_size, uint64_t new_size) {
    size_t inner = lz4diff_header_size(patch, patch_size), inner_size = patch_size - inner;
    uint64_t from = USUAL_RATIO * old_size, to = USUAL_RATIO * new_size;
    uint64_t maps = (old_size + new_size) / USUAL_PACKED_SIZE * sizeof(Cluster);
    bool puffin = inner_size > 0 && patch[inner] == 'P';

    return maps + MIN(from, CACHE_MAX) + MIN(to, 4 * MARGIN) + (uint64_t) LZ4_sizeofStateHC() +
           (puffin ? puffpatch_memory(patch + inner, inner_size, from, to)
                   : bspatch_memory(patch + inner, inner_size, to));
}
