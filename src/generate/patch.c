#include "generate/patch.h"

#include "codec/bspatch.h"
#include "codec/puffpatch.h"
#include "generate/bsdiff.h"
#include "generate/sources.h"

/* What an extent and a source hash take in the manifest. */
#define EXTENT_COST 8
#define SOURCE_HASH_COST 34
/* A gap this short costs the device less to read than to skip. */
#define UNUSED_BLOCKS_KEPT 2

typedef struct Patch {
    Sources sources;
    Excerpt old, new;
    Matches matches;
    Encoding encoding;
} Patch;

static void patch_done(Patch *p) {
    sources_done(&p->sources);
    excerpt_done(&p->old);
    excerpt_done(&p->new);
    matches_done(&p->matches);
    encoding_done(&p->encoding);
}

static bool *find_used_blocks(const Patch *p, size_t n) {
    bool *used = NEW(bool, n);

    for (const Match *m = p->matches.items; m < p->matches.items + p->matches.n; m++)
        for (size_t i = m->old_start / BLOCK; i * BLOCK < m->old_start + m->size; i++)
            used[i] = true;
    for (size_t i = 0, last = n; i < n; i++)
        if (used[i]) {
            if (last < i && i - last - 1 <= UNUSED_BLOCKS_KEPT)
                memset(used + last, true, i - last);
            last = i;
        }
    return used;
}

/* The device reads and hashes the whole source, and fails on damage anywhere in it. */
static void drop_unused_blocks(Patch *p) {
    size_t n = p->old.raw.size / BLOCK, kept = 0, i = 0;
    _cleanup_(extents_done) Extents all = p->sources.positions;
    _cleanup_free_ bool *used = find_used_blocks(p, n);
    _cleanup_free_ size_t *dropped_before = NEW(size_t, n);

    p->sources.positions = (Extents){0};
    for (const Extent *run = all.items; run < all.items + all.n; run++)
        for (uint64_t position = run->start; position < extent_end(*run); position++, i++) {
            dropped_before[i] = i - kept;
            if (used[i]) {
                extents_append(&p->sources.positions, position, 1);
                memmove(p->old.raw.data + kept++ * BLOCK, p->old.raw.data + i * BLOCK, BLOCK);
            }
        }
    buffer_truncate(&p->old.raw, kept * BLOCK);
    p->old.map.size = p->old.map.puffed_size = p->old.raw.size;
    for (Match *m = p->matches.items; m < p->matches.items + p->matches.n; m++)
        m->old_start -= dropped_before[m->old_start / BLOCK] * BLOCK;
}

/* With the device's own code, so that a fault of ours shows here and not in the field. */
static int check_patch(const Patch *p, Error *error) {
    _cleanup_(buffer_done) Buffer result = {0};
    MemorySource old = memory_source(p->old.raw.data, p->old.raw.size);
    BufferSink sink = buffer_sink(&result, p->new.raw.size);

    if ((p->encoding.type == OP_PUFFDIFF ? puffpatch : bspatch)(
            &old.source, p->encoding.data.data, p->encoding.data.size, p->new.raw.size, &sink.sink, error) < 0 ||
        result.size != p->new.raw.size || memcmp(result.data, p->new.raw.data, result.size) != 0)
        return error_advise(error, ERROR_GENERIC, "report this bug, and use a full payload",
                            "a patch does not give back its data");
    return 0;
}

static int find_matches(const PatchContext *c, const Extents *hints, Patch *p, Error *error) {
    if (sources_choose(c->index, &p->new, hints, &(Extents){0}, &p->sources, error) < 0 ||
        excerpt_read(c->index->view, &p->sources.positions, &p->sources.deflates, &p->old, error) < 0)
        return -1;
    p->matches = align(excerpt_text(&p->old), excerpt_text(&p->new));
    if (p->old.map.n == 0)
        drop_unused_blocks(p);
    return 0;
}

/* Returns what the patch adds to the payload. */
static size_t encode_matches(const PatchContext *c, Patch *p, Effort effort) {
    Buffer *data = &p->encoding.data;

    buffer_truncate(data, 0);
    p->encoding.type = p->new.map.n > 0 ? OP_PUFFDIFF : OP_BROTLI_BSDIFF;
    if (p->encoding.type == OP_PUFFDIFF)
        puff_header_encode(&p->old.map, &p->new.map, data);
    bsdiff_encode(excerpt_text(&p->old), excerpt_text(&p->new), &p->matches,
                  c->build->android ? PATCH_ANDROID : PATCH_COMPACT, effort, data);
    return data->size + p->sources.positions.n * EXTENT_COST + SOURCE_HASH_COST;
}

int patch_encode(const PatchContext *c, const Extents *positions, const Extents *hints, Operation *op, Error *error) {
    _cleanup_(patch_done) Patch p = {0};

    if (excerpt_read(c->new_view, positions, c->new_deflates, &p.new, error) < 0 ||
        find_matches(c, hints, &p, error) < 0)
        return -1;

    /* The slow compressors run only where the quick ones leave the contest open. */
    size_t plain_estimate = compress_estimate(p.new.raw.data, p.new.raw.size), cost = SIZE_MAX;
    if (p.matches.n > 0 && encode_matches(c, &p, EFFORT_QUICK) < plain_estimate)
        cost = encode_matches(c, &p, build_effort(c->build, EFFORT_SMALLEST));
    if (cost > plain_estimate / 3 * 2) {
        _cleanup_(encoding_done) Encoding plain = build_encode_replacement(c->build, &p.new.raw, EFFORT_SMALLEST);
        if (plain.data.size <= cost)
            return build_store(c->build, op, &plain, error);
    }
    if (check_patch(&p, error) < 0)
        return -1;
    view_locate(c->index->view, &p.sources.positions, &op->source);
    op->source_hash = sha256_of(p.old.raw.data, p.old.raw.size);
    op->has_source_hash = true;
    return build_store(c->build, op, &p.encoding, error);
}
