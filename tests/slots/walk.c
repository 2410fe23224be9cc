/* Visits every world that can be reached, breadth first, and prints the shortest path to a violation of the rules.
 * Usage: slots-walk LOADER versioned|unversioned|one-copy */
#include <stdio.h>

#include "world.h"

typedef struct Node {
    World world;
    uint32_t parent;
    Move move;
    bool mirrored; /* the world is kept with the running slot as A */
} Node;

typedef struct Set {
    Node *nodes;
    size_t n_nodes;
    uint32_t *table; /* of indexes, from 1 */
    size_t table_size;
} Set;

_Static_assert(sizeof(World) == 40, "a world must have no padding");

static Set visited;
/* Worlds without their record, and records: each of the first meets each of the second. That is more than "any
 * earlier record", since it takes in records from other histories too. */
static Set bare_worlds;
static RecordId *records;
static size_t n_records;
static bool known[1u << 20];

static uint32_t *set_find(const Set *s, const World *w) {
    uint64_t words[sizeof(World) / 8], hash = 0;

    memcpy(words, w, sizeof(World));
    for (size_t i = 0; i < ELEMENTSOF(words); i++)
        hash = (hash ^ hash >> 29 ^ words[i]) * UINT64_C(0x9e3779b97f4a7c15);
    for (size_t at = hash >> 32;; at++) {
        uint32_t *entry = &s->table[at & (s->table_size - 1)];
        if (*entry == 0 || memcmp(&s->nodes[*entry - 1].world, w, sizeof(World)) == 0)
            return entry;
    }
}

static bool set_add(Set *s, const Node *node) {
    if (s->n_nodes >= s->table_size / 2) {
        free(s->table);
        s->table_size = MAX(s->table_size * 4, 1024);
        s->table = NEW(uint32_t, s->table_size);
        for (size_t i = 0; i < s->n_nodes; i++)
            *set_find(s, &s->nodes[i].world) = (uint32_t) i + 1;
    }

    uint32_t *entry = set_find(s, &node->world);
    if (*entry != 0)
        return false;
    *APPEND(s->nodes, s->n_nodes) = *node;
    *entry = (uint32_t) s->n_nodes;
    return true;
}

static void print_path(const Node *node) {
    const Move *m = &node->move;
    World world = node->world;

    if (m->type != MOVE_START)
        print_path(&visited.nodes[node->parent]);
    printf("%s", move_names[m->type]);
    if (m->type == MOVE_MENU)
        printf(" %s", slot_name(m->release != visited.nodes[node->parent].mirrored));
    else if (m->release > 0)
        printf(" %u", m->release);
    if (m->fault != FAULT_NONE)
        printf(", with %s write %u", fault_names[m->fault], m->write + 1u);
    if (m->steps > 0)
        printf(" after %u of its steps", m->steps);
    printf("\n    ");
    if (node->mirrored)
        world_mirror(&world);
    world_print(&world);
}

static void judge(const Node *node, const char *violation) {
    if (!violation)
        return;
    print_path(node);
    printf("Violated %s.\n", violation);
    exit(EXIT_FAILURE);
}

static void visit(const Node *node) {
    if (set_add(&visited, node))
        judge(node, check_world(&node->world));
}

/* Merges worlds that differ only in what cannot lead to a violation. */
static void simplify(Node *node) {
    World *w = &node->world;
    Variant variant = w->failed ? VARIANT_BARE_BUT_WATCHED : VARIANT_BARE;

    if (w->running != 0) {
        world_mirror(w);
        node->mirrored = !node->mirrored;
    }
    for (int slot = 0; slot < N_SLOTS; slot++)
        if (w->slots[slot].switched && w->slots[slot].release == WATCHED_RELEASE)
            variant = VARIANT_BARE_BUT_WATCHED;
    w->disk = record_variant(w->disk, variant);
    w->memory = record_variant(w->memory, variant);
    /* Once any record can take its place, it makes no difference which one the disk has. */
    if (w->memory && (w->misled || w->memory == w->disk)) {
        w->disk = w->memory;
        w->memory = 0;
    }
}

/* Most worlds come from a replaced record, which is much quicker to tell than to find them among all. */
static bool is_replacement(World w) {
    bool is_known = known[w.disk];

    w.disk = 0;
    return is_known && w.misled && bare_worlds.n_nodes > 0 && *set_find(&bare_worlds, &w) != 0;
}

static Outcome try_move(uint32_t from, Move move) {
    Node next = {visited.nodes[from].world, from, move, visited.nodes[from].mirrored};
    Outcome outcome = world_move(&next.world, move);

    judge(&next, outcome.violation);
    simplify(&next);
    if (memcmp(&next.world, &visited.nodes[from].world, sizeof(World)) != 0 && !is_replacement(next.world))
        visit(&next);
    return outcome;
}

static void replace_record(const Node *bare, RecordId record) {
    Node next = {bare->world, bare->parent, {.type = MOVE_RECORD, .record = record}, bare->mirrored};

    next.world.disk = record;
    visit(&next);
}

static void replace_records(uint32_t from) {
    Node bare = {visited.nodes[from].world, from, {0}, visited.nodes[from].mirrored};
    RecordId record = record_variant(bare.world.disk, VARIANT_BARE);

    for (int i = 0; i < N_SLOTS && !bare.world.misled; i++, record = record_variant(record, VARIANT_MIRRORED))
        if (!known[record]) {
            known[record] = true;
            *APPEND(records, n_records) = record;
            for (size_t j = 0; j < bare_worlds.n_nodes; j++)
                replace_record(&bare_worlds.nodes[j], record);
        }
    world_move(&bare.world, (Move){.type = MOVE_RECORD});
    if (bare.world.up && set_add(&bare_worlds, &bare))
        for (size_t i = 0; i < n_records; i++)
            replace_record(&bare, records[i]);
}

static void try_with_faults(uint32_t from, Move move) {
    bool misled = visited.nodes[from].world.misled, opaque = loader_is_opaque(&visited.nodes[from].world.loader);
    Outcome outcome = try_move(from, move);

    for (; move.write < outcome.n_writes; move.write++) {
        unsigned n_steps = outcome.boot_writes & 1u << move.write ? MAX(outcome.boot_steps, 1) : 1;

        if (misled && outcome.record_writes & 1u << move.write)
            continue;
        for (move.steps = 0; move.steps < n_steps; move.steps++)
            for (move.fault = FAULT_CUT; move.fault < N_FAULTS; move.fault++)
                if (move.steps == 0 || move.fault == FAULT_CUT || (move.fault != FAULT_FAIL_LATE && !opaque))
                    try_move(from, move);
    }
}

static void expand(uint32_t at) {
    const Node node = visited.nodes[at];
    const World *w = &node.world;
    /* Each request begins with a look. If that changes a misled record, the rest is tried from the changed one. */
    bool only_look = w->up && w->misled && try_move(at, (Move){.type = MOVE_LOOK}).n_writes > 0;
    /* Tampering leaves the record as it is, and any other can take its place afterwards. */
    bool no_tampering = w->misled && known[w->disk] && w->disk != records[0];
    Move moves[64];

    judge(&node, check_recovery(w));
    for (size_t i = 0, n = world_moves(w, moves); i < n; i++)
        if (!(only_look && moves[i].type <= MOVE_CRASH) && !(no_tampering && moves[i].type >= MOVE_REWRITE))
            try_with_faults(at, moves[i]);
    replace_records(at);
}

static void walk(World start) {
    visit(&(Node){.world = start});
    for (uint32_t at = 0; at < visited.n_nodes; at++)
        expand(at);
    printf("%zu states, %zu records, no violation\n", visited.n_nodes, n_records);
}

int main(int argc, char **argv) {
    World start;

    if (argc != 3 || !world_parse(argv[1], argv[2], &start))
        return 2;
    walk(start);
    return EXIT_SUCCESS;
}
