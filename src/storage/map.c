#include "storage/map.h"

/* The magic, the number of runs and the image's size, in 8 bytes each and little-endian; the image's hash; each run's
 * end plus its kind, in 8 bytes; and the SHA-256 of all that, which is the map's ID. */
#define MAGIC "UESTORE1"
#define HEADER_SIZE (24 + sizeof(Digest))
#define SECTOR 512u
#define NO_END (UINT64_MAX - SECTOR + 1)

typedef struct Runs {
    Run *items;
    size_t n;
} Runs;

static void add_run(Runs *list, RunKind kind, uint64_t start, uint64_t end) {
    Run *last = list->n > 0 ? &list->items[list->n - 1] : NULL;

    if (start >= end)
        return;
    if (last && last->kind == kind && last->end == start)
        last->end = end;
    else
        *APPEND(list->items, list->n) = (Run){kind, start, end, 0};
}

/* A block that moves is stored too: the merge may overwrite its old place. */
static void add_unmoved(Runs *list, const Operation *op, uint64_t block_size) {
    const Extent *source = op->source.items;
    uint64_t used = 0;

    for (const Extent *target = op->target.items; target < op->target.items + op->target.n; target++)
        for (uint64_t at = target->start, count; at < extent_end(*target); at += count, used += count) {
            for (; used == source->count; used = 0)
                source++;
            count = MIN(extent_end(*target) - at, source->count - used);
            if (source->start + used == at)
                add_run(list, RUN_ORIGIN, at * block_size, (at + count) * block_size);
        }
}

static void add_operation(Runs *list, const Blueprint *b, const Operation *op) {
    if (op->type == OP_ZERO || op->type == OP_DISCARD)
        for (const Extent *e = op->target.items; e < op->target.items + op->target.n; e++)
            add_run(list, RUN_ZERO, e->start * b->block_size, extent_end(*e) * b->block_size);
    if (op->type != OP_SOURCE_COPY)
        return;

    Runs unmoved = {0};
    add_unmoved(&unmoved, op, b->block_size);
    if (unmoved.n > 0 && (!b->has_source || b->has_source(op, b->userdata)))
        for (const Run *r = unmoved.items; r < unmoved.items + unmoved.n; r++)
            add_run(list, RUN_ORIGIN, r->start, r->end);
    free(unmoved.items);
}

/* The device computes these blocks, whatever an operation has put there. */
static void cut_out(Runs *list, Extent hole, uint64_t block_size) {
    Runs rest = {0};

    for (const Run *r = list->items; r < list->items + list->n; r++) {
        add_run(&rest, r->kind, r->start, MIN(r->end, hole.start * block_size));
        add_run(&rest, r->kind, MAX(r->start, extent_end(hole) * block_size), r->end);
    }
    free(list->items);
    *list = rest;
}

static int compare_runs(const void *a, const void *b) {
    const Run *x = a, *y = b;

    return (x->start > y->start) - (x->start < y->start);
}

/* Stores whatever lies between the sorted runs, and those runs that are too short. */
static Runs fill_gaps(const Runs *spared, uint64_t end, uint64_t shortest) {
    Runs all = {0};
    uint64_t at = 0;

    for (const Run *r = spared->items; r < spared->items + spared->n; r++)
        if (r->end - r->start >= shortest) {
            add_run(&all, RUN_STORE, at, r->start);
            add_run(&all, r->kind, r->start, r->end);
            at = r->end;
        }
    add_run(&all, RUN_STORE, at, end);
    add_run(&all, RUN_ORIGIN, end, NO_END);
    return all;
}

static void encode_body(const Map *m, Buffer *out) {
    buffer_append(out, MAGIC, 8);
    write_le(buffer_extend(out, 8), 8, m->n_runs);
    write_le(buffer_extend(out, 8), 8, m->image.size);
    buffer_append(out, &m->image.hash, sizeof(Digest));
    for (const Run *r = m->runs; r < m->runs + m->n_runs; r++)
        write_le(buffer_extend(out, 8), 8, r->end + r->kind);
}

static Map lay_out(Image image, Runs runs) {
    Map m = {.image = image, .runs = runs.items, .n_runs = runs.n};
    _cleanup_(buffer_done) Buffer body = {0};

    encode_body(&m, &body);
    m.id = sha256_of(body.data, body.size);
    m.store_size = ROUND_UP(body.size + sizeof(Digest), DEVICE_ALIGNMENT);
    for (Run *r = m.runs; r < m.runs + m.n_runs; r++)
        if (r->kind == RUN_STORE) {
            r->stored_at = m.store_size;
            m.store_size += r->end - r->start;
        }
    return m;
}

void map_plan(const Blueprint *b, Map *ret) {
    const Partition *p = b->partition;
    Image image = p ? p->new_image : (Image){.present = true, .hash = sha256_of(NULL, 0)};
    uint64_t end = p ? ROUND_UP(image.size, b->block_size) : 0;
    Runs spared = {0};

    for (size_t i = 0; p && i < p->n_operations; i++)
        add_operation(&spared, b, &p->operations[i]);
    if (spared.n > 0) {
        qsort(spared.items, spared.n, sizeof(Run), compare_runs);
        cut_out(&spared, p->verity.tree, b->block_size);
        cut_out(&spared, p->verity.fec, b->block_size);
    }

    Runs all = fill_gaps(&spared, end, 0);
    for (uint64_t shortest = SECTOR; all.n > MAP_RUNS_MAX; shortest *= 2) {
        free(all.items);
        all = fill_gaps(&spared, end, shortest);
    }
    free(spared.items);
    *ret = lay_out(image, all);
}

void map_done(Map *m) {
    free(m->runs);
    *m = (Map){0};
}

void map_encode(const Map *m, Buffer *out) {
    encode_body(m, out);
    buffer_append(out, &m->id, sizeof(Digest));
}

int map_decode(const uint8_t *data, size_t size, Map *ret, Error *error) {
    uint64_t n = size >= HEADER_SIZE && memcmp(data, MAGIC, 8) == 0 ? read_le(data + 8, 8) : 0, at = 0;

    if (n == 0 || n > MAP_RUNS_MAX || size < HEADER_SIZE + 8 * n + sizeof(Digest))
        return error_set(error, ERROR_GENERIC, "it has no map");

    Image image = {.present = true, .size = read_le(data + 16, 8)};
    Runs runs = {0};
    memcpy(&image.hash, data + 24, sizeof(Digest));
    for (const uint8_t *p = data + HEADER_SIZE; p < data + HEADER_SIZE + 8 * n; p += 8) {
        uint64_t kind = read_le(p, 8) % SECTOR, end = read_le(p, 8) - kind;

        if (kind > RUN_ZERO || end <= at || (end > INT64_MAX && (end != NO_END || kind != RUN_ORIGIN)))
            break;
        *APPEND(runs.items, runs.n) = (Run){(RunKind) kind, at, end, 0};
        at = end;
    }

    Map m = lay_out(image, runs);
    if (m.n_runs != n || at != NO_END || memcmp(&m.id, data + HEADER_SIZE + 8 * n, sizeof(Digest)) != 0) {
        map_done(&m);
        return error_set(error, ERROR_GENERIC, "its map is damaged");
    }
    *ret = m;
    return 0;
}

static int compare_offset(const void *key, const void *element) {
    uint64_t offset = *(const uint64_t *) key;
    const Run *r = element;

    return (offset >= r->end) - (offset < r->start);
}

const Run *map_find(const Map *m, uint64_t offset) {
    return bsearch(&offset, m->runs, m->n_runs, sizeof(Run), compare_offset);
}
