#include "generate/sources.h"

#include "codec/puffpatch.h"

/* The device reads a source of up to this size once, and keeps it. */
#define SOURCE_BLOCKS_MAX ((size_t) (4 * MIB / BLOCK))
/* The rest is for neighbours, which hold the stretches that are similar but have no anchor in common. */
#define CHOSEN_BLOCKS_MAX (SOURCE_BLOCKS_MAX * 7 / 8)
/* The bytes that a block must add. Less is mostly stock phrases, which cost the device a read and save nothing. */
#define SHARED_MIN 384
#define SHARED_PUFFED_MIN 96
#define NO_SHIFT INT64_MIN
#define CONFIRM_RANGE 4
#define NEIGHBOURS_MAX 2
/* Puffing pays only if about this share of a deflate block is found. */
#define PUFF_FOUND_PERCENT_MIN 2

/* A unit, and the anchors of the target that it has. */
typedef struct Candidate {
    uint32_t unit;
    const uint64_t *votes; /* unit << 32 | anchor */
    size_t n_votes;
} Candidate;

typedef struct Choice {
    const AnchorIndex *index;
    const Extents *barred;
    uint64_t *votes;
    size_t n_votes;
    Candidate *candidates;
    size_t n_candidates;
    Anchors anchors;
    bool *covered;   /* for each anchor */
    int64_t *shifts; /* for each 4 KiB of the target: the position that it most resembles, less its own number */
    size_t n_shifts;
    uint64_t *positions; /* sorted */
    size_t n_positions;
    uint64_t *deflates;
    size_t n_deflates;
    uint64_t puffed_size;
} Choice;

static void choice_done(Choice *c) {
    free(c->votes);
    free(c->candidates);
    anchors_done(&c->anchors);
    free(c->covered);
    free(c->shifts);
    free(c->positions);
    free(c->deflates);
}

static bool resembles_old_puff(const AnchorIndex *index, const uint8_t *puff, size_t size) {
    _cleanup_(anchors_done) Anchors anchors = {0};
    uint32_t units[ANCHOR_UNITS_MAX];
    size_t found = 0;

    anchors_collect(index, puff, size, &anchors);
    for (size_t i = 0; i < anchors.n; i++) {
        size_t n = anchor_index_find(index, anchors.items[i].key, units);
        while (n > 0 && units[n - 1] < index->view->n)
            n--;
        found += n > 0;
    }
    return found > 0 && found * 100 >= anchors.n * PUFF_FOUND_PERCENT_MIN;
}

static int drop_strange_deflates(const AnchorIndex *index, Excerpt *target, Error *error) {
    size_t kept = 0;

    for (size_t i = 0; i < target->map.n; i++)
        if (resembles_old_puff(index, target->puffed.data + target->map.items[i].start,
                               target->deflates.items[i].puff_size))
            target->deflates.items[kept++] = target->deflates.items[i];
    target->deflates.n = kept;
    return kept < target->map.n ? excerpt_puff(target, error) : 0;
}

static void collect_candidates(Choice *c, const Buffer *text) {
    uint32_t units[ANCHOR_UNITS_MAX];

    anchors_collect(c->index, text->data, text->size, &c->anchors);
    c->covered = NEW(bool, c->anchors.n);
    c->n_shifts = DIV_ROUND_UP(text->size, BLOCK);
    c->shifts = NEW(int64_t, c->n_shifts);
    for (size_t i = 0; i < c->n_shifts; i++)
        c->shifts[i] = NO_SHIFT;
    for (size_t i = 0; i < c->anchors.n; i++)
        for (size_t n = anchor_index_find(c->index, c->anchors.items[i].key, units); n-- > 0;)
            *APPEND(c->votes, c->n_votes) = (uint64_t) units[n] << 32 | i;
    if (c->n_votes > 0)
        qsort(c->votes, c->n_votes, sizeof(uint64_t), compare_u64);
    for (size_t i = 0; i < c->n_votes; i++) {
        if (i == 0 || c->votes[i] >> 32 != c->votes[i - 1] >> 32)
            *APPEND(c->candidates, c->n_candidates) = (Candidate){(uint32_t) (c->votes[i] >> 32), &c->votes[i], 0};
        c->candidates[c->n_candidates - 1].n_votes++;
    }
}

static bool is_barred(const Choice *c, Extent run) {
    for (size_t i = 0; i < c->barred->n; i++)
        if (extent_overlaps(c->barred->items[i], run))
            return true;
    return false;
}

static void add_position(Choice *c, uint64_t position) {
    size_t at = c->n_positions;

    if (position >= c->index->view->n || c->n_positions == SOURCE_BLOCKS_MAX || is_barred(c, (Extent){position, 1}) ||
        bsearch(&position, c->positions, c->n_positions, sizeof(uint64_t), compare_u64))
        return;
    for (c->n_positions++; at > 0 && c->positions[at - 1] > position; at--)
        c->positions[at] = c->positions[at - 1];
    c->positions[at] = position;
}

static void cover(Choice *c, const Candidate *candidate, size_t gain) {
    for (size_t i = 0, seen = 0; i < candidate->n_votes; i++) {
        size_t anchor = (uint32_t) candidate->votes[i], block = c->anchors.items[anchor].place / BLOCK;

        /* A position is put where the middle of its new anchors is. The best come first. */
        if (!c->covered[anchor] && seen++ == gain / 2 && candidate->unit < c->index->view->n &&
            c->shifts[block] == NO_SHIFT)
            c->shifts[block] = (int64_t) candidate->unit - (int64_t) block;
        c->covered[anchor] = true;
    }
}

/* Takes the candidate if it covers this many more anchors for each of its blocks, and fits. */
static void consider(Choice *c, const Candidate *candidate, size_t gain_min) {
    size_t n_positions = c->index->view->n, gain = 0;
    const Deflate *d =
        candidate->unit >= n_positions ? &c->index->deflates->items[candidate->unit - n_positions] : NULL;
    Extent run = d ? deflate_positions(d) : (Extent){candidate->unit, 1};

    if (gain_min << c->index->spacing_log < (d ? SHARED_PUFFED_MIN : SHARED_MIN) ||
        candidate->n_votes < gain_min * run.count || c->n_positions + run.count > CHOSEN_BLOCKS_MAX ||
        (d && c->puffed_size + d->puff_size > PUFF_CACHE_MAX) || is_barred(c, run))
        return;
    for (size_t i = 0; i < candidate->n_votes; i++)
        gain += !c->covered[(uint32_t) candidate->votes[i]];
    if (gain < gain_min * run.count)
        return;

    cover(c, candidate, gain);
    for (uint64_t position = run.start; position < extent_end(run); position++)
        add_position(c, position);
    if (d) {
        *APPEND(c->deflates, c->n_deflates) = candidate->unit - n_positions;
        c->puffed_size += d->puff_size;
    }
}

/* Greedy set cover, by rounds that ask for less and less. Of two copies of something, the second adds nothing. */
static void cover_anchors(Choice *c) {
    for (size_t gain = MAX(BLOCK >> c->index->spacing_log, 1); gain > 0; gain = gain * 3 / 4)
        for (size_t i = 0; i < c->n_candidates; i++)
            consider(c, &c->candidates[i], gain);
}

/* A shift that no block nearby shares came from a stock phrase. */
static bool is_confirmed(const Choice *c, size_t block) {
    for (size_t i = block - MIN(block, CONFIRM_RANGE); i <= block + CONFIRM_RANGE && i < c->n_shifts; i++)
        if (i != block && c->shifts[i] != NO_SHIFT && llabs(c->shifts[i] - c->shifts[block]) <= 2)
            return true;
    return false;
}

/* Tables of addresses have no anchor in common with their old selves, but lie between stretches that do.
 * So each confirmed shift is carried on, in both directions, up to the next. */
static void follow_shifts(Choice *c) {
    _cleanup_free_ bool *confirmed = NEW(bool, c->n_shifts), *open = NEW(bool, 2 * c->n_shifts);

    for (size_t i = 0; i < c->n_shifts; i++)
        confirmed[i] = open[2 * i] = open[2 * i + 1] = c->shifts[i] != NO_SHIFT && is_confirmed(c, i);
    for (size_t distance = 1; distance < c->n_shifts; distance++)
        for (size_t i = 0; i < 2 * c->n_shifts; i++) {
            size_t block = i % 2 ? i / 2 + distance : i / 2 - distance;

            open[i] = open[i] && block < c->n_shifts && !confirmed[block];
            if (open[i])
                add_position(c, (uint64_t) ((int64_t) block + c->shifts[i / 2]));
        }
}

static void add_neighbours(Choice *c) {
    size_t n = c->n_positions;
    _cleanup_free_ uint64_t *chosen = xmemdup(c->positions, n * sizeof(uint64_t));

    for (uint64_t distance = 1; distance <= NEIGHBOURS_MAX; distance++)
        for (size_t i = 0; i < n; i++) {
            add_position(c, chosen[i] + distance);
            add_position(c, chosen[i] - distance);
        }
}

int sources_choose(const AnchorIndex *index, Excerpt *target, const Extents *hints, const Extents *barred, Sources *ret,
                   Error *error) {
    _cleanup_(choice_done) Choice c = {.index = index, .barred = barred, .positions = NEW(uint64_t, SOURCE_BLOCKS_MAX)};

    *ret = (Sources){0};
    if (drop_strange_deflates(index, target, error) < 0)
        return -1;
    collect_candidates(&c, excerpt_text(target));
    cover_anchors(&c);
    follow_shifts(&c);
    add_neighbours(&c);
    for (size_t i = 0; i < hints->n; i++)
        for (uint64_t position = hints->items[i].start; position < extent_end(hints->items[i]); position++)
            add_position(&c, position);

    for (size_t i = 0; i < c.n_positions; i++)
        extents_append(&ret->positions, c.positions[i], 1);
    if (c.n_deflates > 0)
        qsort(c.deflates, c.n_deflates, sizeof(uint64_t), compare_u64);
    for (size_t i = 0; target->map.n > 0 && i < c.n_deflates; i++)
        *APPEND(ret->deflates.items, ret->deflates.n) = index->deflates->items[c.deflates[i]];
    return 0;
}

void sources_done(Sources *s) {
    extents_done(&s->positions);
    deflates_done(&s->deflates);
}
