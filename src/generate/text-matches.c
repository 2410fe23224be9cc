#include "generate/text-matches.h"

#include "generate/sources.h"

/* What sources_choose() is made for. */
#define WINDOW_SIZE ((size_t) (2 * MIB))
/* No operation unpacks a stream that is this many times larger than its own text, or one of which it uses less than
 * this share. */
#define STREAM_RATIO_MAX 4
#define STREAM_SHARE_MIN 256
/* A gap this short is cheaper to hold than to describe. */
#define GAP_KEPT BLOCK

static void list_streams(const Unpacked *u, Extents *out) {
    for (size_t depth = 0; depth < RECIPE_LAYERS; depth++)
        for (size_t i = 0; i < u->layers[depth].chunks.n; i++) {
            const Chunk *c = &u->layers[depth].chunks.items[i];
            uint64_t start = c->text_start, end = extent_end(chunk_text(c));

            for (size_t above = depth + 1; above < RECIPE_LAYERS; above++) {
                start = layer_to_text(&u->layers[above], start);
                end = layer_to_text(&u->layers[above], end);
            }
            if (c->plain_size > FILE_SYSTEM_CHUNK_MAX)
                *APPEND(out->items, out->n) = (Extent){start, end - start};
        }
}

int text_index_build(const Build *b, Unpacked *old, size_t data_blocks, TextIndex *ret, Error *error) {
    Source *text = unpacked_text(old);

    *ret = (TextIndex){.input = {.fd = -1, .size = text->size, .source = text}};
    ret->view = view_make(&ret->input, &(Layout){.n_blocks = input_blocks(&ret->input)}, NULL);
    list_streams(old, &ret->streams);
    return anchor_index_build(&ret->view, &ret->no_deflates,
                              data_blocks + MAX(ret->view.n, old->view->n) - old->view->n, b->workers,
                              build_label(b, "Indexing unpacked").s, &ret->anchors, error);
}

void text_index_done(TextIndex *index) {
    anchor_index_done(&index->anchors);
    view_done(&index->view);
    extents_done(&index->streams);
}

static void append_match(Matches *all, Match m) {
    Match *last = all->n > 0 ? &all->items[all->n - 1] : NULL;

    if (last && last->new_start + last->size == m.new_start && last->old_start + last->size == m.old_start)
        last->size += m.size;
    else if (m.size > 0)
        *APPEND(all->items, all->n) = m;
}

/* Appends matches that count in the whole old text. */
static int match_window(const TextIndex *index, const Extents *barred, const Buffer *new, size_t start, Matches *out,
                        Error *error) {
    _cleanup_(excerpt_done) Excerpt window = {0}, old = {0};
    _cleanup_(sources_done) Sources sources = {0};
    _cleanup_free_ uint64_t *offsets = NULL;
    size_t n_offsets = 0;

    buffer_append(&window.raw, new->data + start, MIN(new->size - start, WINDOW_SIZE));
    if (sources_choose(&index->anchors, &window, &(Extents){0}, barred, &sources, error) < 0 ||
        excerpt_read(&index->view, &sources.positions, &sources.deflates, &old, error) < 0)
        return -1;
    for (size_t i = 0; i < sources.positions.n; i++)
        for (uint64_t at = sources.positions.items[i].start; at < extent_end(sources.positions.items[i]); at++)
            *APPEND(offsets, n_offsets) = at * BLOCK;

    _cleanup_(matches_done) Matches matches = align(&old.raw, &window.raw);
    for (size_t i = 0; offsets && i < matches.n; i++)
        for (size_t done = 0, n; done < matches.items[i].size; done += n) {
            const Match *m = &matches.items[i];
            size_t at = m->old_start + done;
            /* Zeros fill the last block, but are no part of the text. */
            uint64_t there = MIN(offsets[at / BLOCK] + at % BLOCK, index->input.size);

            n = MIN(m->size - done, BLOCK - at % BLOCK);
            append_match(
                out, (Match){start + m->new_start + done, (size_t) there, (size_t) MIN(n, index->input.size - there)});
        }
    return 0;
}

static Extent old_range(const Match *m) {
    return (Extent){m->old_start, m->size};
}

static void drop_if_hardly_used(Extent stream, Matches *matches) {
    uint64_t used = 0;
    size_t kept = 0;

    for (size_t i = 0; i < matches->n; i++)
        used += extent_overlaps(old_range(&matches->items[i]), stream) ? matches->items[i].size : 0;
    if (used >= stream.count / STREAM_SHARE_MIN)
        return;
    for (size_t i = 0; i < matches->n; i++)
        if (!extent_overlaps(old_range(&matches->items[i]), stream))
            matches->items[kept++] = matches->items[i];
    matches->n = kept;
}

static Extents gather_ranges(const Matches *matches) {
    _cleanup_free_ Extent *all = NEW(Extent, matches->n);
    Extents ranges = {0};
    uint64_t end = 0;

    for (size_t i = 0; i < matches->n; i++)
        all[i] = old_range(&matches->items[i]);
    qsort(all, matches->n, sizeof(Extent), extent_compare);
    for (size_t i = 0; i < matches->n; i++) {
        uint64_t start = i > 0 && all[i].start <= end + GAP_KEPT ? end : all[i].start;

        end = MAX(end, extent_end(all[i]));
        extents_append(&ranges, start, end - start);
    }
    return ranges;
}

static void count_within(const Extents *ranges, Matches *matches) {
    _cleanup_free_ uint64_t *skipped = NEW(uint64_t, ranges->n);

    for (uint64_t i = 0, kept = 0; i < ranges->n; kept += ranges->items[i++].count)
        skipped[i] = ranges->items[i].start - kept;
    for (size_t i = 0; i < matches->n; i++) {
        Extent wanted = old_range(&matches->items[i]);
        const Extent *range = bsearch(&wanted, ranges->items, ranges->n, sizeof(Extent), extent_compare_overlap);

        matches->items[i].old_start -= (size_t) skipped[range - ranges->items];
    }
}

int text_matches_find(const TextIndex *index, const Buffer *new, Extents *ret_ranges, Matches *ret, Error *error) {
    _cleanup_(extents_done) Extents barred = {0};

    *ret = (Matches){0};
    for (size_t i = 0; i < index->streams.n; i++) {
        Extent stream = index->streams.items[i];

        if (stream.count > STREAM_RATIO_MAX * (uint64_t) MAX(new->size, WINDOW_SIZE))
            extents_append(&barred, stream.start / BLOCK + 1, stream.count / BLOCK - 1);
    }
    for (size_t start = 0; start < new->size; start += WINDOW_SIZE)
        if (match_window(index, &barred, new, start, ret, error) < 0)
            return -1;
    for (size_t i = 0; i < index->streams.n; i++)
        drop_if_hardly_used(index->streams.items[i], ret);
    *ret_ranges = gather_ranges(ret);
    count_within(ret_ranges, ret);
    return 0;
}
