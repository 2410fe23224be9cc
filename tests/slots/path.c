/* Prints one random path through the walk's worlds as JSON lines, with what the daemon should say after each step.
 * test_walk.py replays it. Usage: slots-path LOADER versioned|unversioned SEED LENGTH */
#include <stdio.h>

#include "support/random.h"
#include "world.h"

#define LENGTH_MAX 1000

typedef struct Path {
    World world;
    RecordId history[LENGTH_MAX]; /* the record after each step */
    size_t length;
    uint64_t seed;
} Path;

/* Lets a fault strike the request's write to the bootloader, now and then. */
static bool request(Path *p, Move move, bool may_fail) {
    static const char *const names[] = {"cut-before", "cut-after", "failure"};
    World trial = p->world;
    Outcome outcome = world_move(&trial, move);
    size_t fault = random_below(&p->seed, 8);
    bool changes = memcmp(&trial.loader, &p->world.loader, sizeof(Loader)) != 0;

    if (fault >= 2u + may_fail || !changes || (move.type == MOVE_MARK_GOOD && p->world.loader.proven[p->world.running]))
        return world_move(&p->world, move).accepted;
    printf("\"fault\": \"%s\", ", names[fault]);
    move.fault = fault == 2 ? FAULT_BROKEN : FAULT_CUT;
    move.write = (uint8_t) (outcome.boot_write - (fault != 1));
    world_move(&p->world, move);
    return fault != 2 && outcome.accepted;
}

static bool attempt(Path *p, Move move) {
    static const MoveType ends[] = {MOVE_SWITCH, MOVE_SWITCH, MOVE_SWITCH, MOVE_SWITCH, MOVE_STAGE, MOVE_CANCEL};
    World *w = &p->world;
    MoveType end = ends[random_below(&p->seed, move.type == MOVE_INSTALL ? ELEMENTSOF(ends) : 1)];

    if (move.type == MOVE_ACTIVATE && w->slots[!w->running].release != move.release)
        end = MOVE_DISCARD;
    printf("\"end\": \"%s\", ", move_names[end]);
    if (!world_move(w, move).accepted)
        return false;
    if (end == MOVE_SWITCH)
        return request(p, (Move){.type = MOVE_SWITCH}, move.type == MOVE_ACTIVATE);
    return world_move(w, (Move){.type = (uint8_t) end}).accepted && end == MOVE_STAGE;
}

/* Mostly what a device does by itself, so that the path gets somewhere. */
static Move pick(Path *p) {
    static const unsigned weights[N_MOVES] = {
        [MOVE_INSTALL] = 2,  [MOVE_POLL] = 4,     [MOVE_FORCE] = 2,      [MOVE_ACTIVATE] = 2, [MOVE_MARK_GOOD] = 8,
        [MOVE_MARK_BAD] = 4, [MOVE_ROLLBACK] = 6, [MOVE_DEACTIVATE] = 2, [MOVE_RESET] = 1,    [MOVE_BOOT] = 12,
        [MOVE_PANIC] = 4,    [MOVE_MENU] = 1,     [MOVE_REWRITE] = 1};
    const Loader *l = &p->world.loader;
    /* Which slot is the last resort is the boot script's affair. */
    bool all_spent = l->kind == LOADER_FILE ? !l->proven[p->world.running] && !l->enabled[!p->world.running]
                                            : l->enabled[0] && l->enabled[1] && l->left[0] + l->left[1] == 0;
    Move moves[64];
    size_t n = world_moves(&p->world, moves);

    if (p->world.up && p->length > 0 && random_below(&p->seed, 12) == 0)
        return (Move){.type = MOVE_RECORD};
    for (;;) {
        Move move = moves[random_below(&p->seed, n)];
        if (random_below(&p->seed, 12) < weights[move.type] &&
            !(all_spent && (move.type == MOVE_BOOT || move.type == MOVE_PANIC)))
            return move;
    }
}

static void print_status(const World *w) {
    static const char *const results[] = {"not-attempted", "need-reboot", "on-trial",
                                          "successful",    "rolled-back", "wrong-version"};
    Record record;
    SlotsStatus s = world_status(w, &record);

    printf("\"status\": {\"LastResult\": \"%s\", \"ActiveSlot\": \"%s\", \"UpdateVersion\": \"%s\", \"Slots\": [",
           results[s.result], slot_name(s.active), strempty(record.update.release.version));
    for (int slot = 0; slot < N_SLOTS; slot++)
        printf("[\"%s\", \"%s\", \"%s\"]%s", slot_name(slot), slot_state_name(s.slots[slot]),
               strempty(s.versions[slot]), slot == 0 ? ", " : "]}, ");
}

static void take_step(Path *p) {
    World *w = &p->world;
    Move move = pick(p);

    printf("{\"move\": \"%s\", \"release\": %u, ", move_names[move.type], move.release);
    if (move.type == MOVE_RECORD) {
        /* One past the end stands for no record at all. */
        size_t step = random_below(&p->seed, 3) == 0 ? p->length : random_below(&p->seed, p->length);

        printf("\"from\": %zu, ", step);
        move.record = step < p->length ? p->history[step] : record_intern(&RECORD_INIT);
    }
    if (move.type < MOVE_CANCEL)
        printf("\"accepted\": %d, ", move.type <= MOVE_ACTIVATE ? attempt(p, move) : request(p, move, true));
    else
        world_move(w, move);
    for (size_t i = 0; i < p->length && move.type >= MOVE_BOOT && move.type <= MOVE_MENU; i++)
        p->history[i] = record_variant(p->history[i], VARIANT_REBOOTED);
    if (w->up) {
        world_move(w, (Move){.type = MOVE_LOOK});
        print_status(w);
    }
    p->history[p->length++] = w->disk;
    printf("\"running\": \"%s\", \"running_release\": %u}\n", slot_name(w->running), w->slots[w->running].release);
}

int main(int argc, char **argv) {
    static Path path;

    if (argc != 5 || !world_parse(argv[1], argv[2], &path.world))
        return 2;
    path.seed = strtoull(argv[3], NULL, 10) * UINT64_C(0x9e3779b97f4a7c15) | 1;
    world_move(&path.world, (Move){.type = MOVE_LOOK});
    while (path.length < MIN(strtoul(argv[4], NULL, 10), LENGTH_MAX))
        take_step(&path);
    return EXIT_SUCCESS;
}
