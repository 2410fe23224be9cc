#include "world.h"

#include <stdio.h>

const char *const move_names[N_MOVES] = {
    "start",     "look",       "install",    "poll",    "force",           "activate",  "postinstall",
    "stage",     "switch",     "discard",    "merge",   "merged",          "mark-good", "mark-bad",
    "rollback",  "deactivate", "reset",      "cancel",  "crash",           "boot",      "panic",
    "power-cut", "menu",       "lose-store", "rewrite", "foreign-install", "reflash",   "record"};
const char *const fault_names[N_FAULTS] = {"", "a cut before", "a failure of", "a false failure of", "failures from"};

#define MEMO_BITS 14

/* A transition with numbered records. The function is pure, so what it returned once need not be asked again. */
typedef struct BriefWrite {
    BootChange change;
    RecordId record : 20;
    unsigned type : 4, on_failure : 4, phase : 3, slot : 1;
} BriefWrite;

typedef struct Brief {
    uint64_t key;
    Answer answer;
    unsigned n_writes;
    BriefWrite writes[WRITES_MAX];
} Brief;

/* One request, as slots.c carries it out. */
typedef struct Run {
    World *world;
    Move move;
    Outcome outcome;
    bool cut;
    unsigned broken; /* a bit for each WriteType */
} Run;

bool world_parse(const char *loader, const char *images, World *ret) {
    for (LoaderKind kind = 0; kind < N_LOADERS; kind++)
        if (streq(loader, loader_names[kind])) {
            *ret = (World){.disk = record_intern(&RECORD_INIT),
                           .loader = loader_new(kind),
                           .slots = {{.release = 1, .vouched = true}},
                           .versioned = !streq(images, "unversioned"),
                           .up = true};
            if (streq(images, "one-copy"))
                ret->root = (Root){.phase = SNAPSHOT_FRESH, .origin = 1};
            return true;
        }
    return false;
}

static RecordId current_record(const World *w) {
    return w->memory ? w->memory : w->disk;
}

static Facts gather_facts(const World *w, BootState *boot) {
    strcpy(boot->boot_id, BOOT_NOW); // NOLINT(clang-analyzer-security.insecureAPI.strcpy)
    loader_read(&w->loader, w->running, boot);
    return (Facts){.boot = boot,
                   .snapshot = root_facts(&w->root),
                   .version = w->versioned ? release_numbered(w->slots[w->running].release).version : NULL,
                   .version_is_own = w->versioned,
                   .passed = w->passed};
}

uint64_t world_key(const World *w) {
    const Loader *l = &w->loader;
    uint64_t key = current_record(w);

    for (int slot = 0; slot < N_SLOTS; slot++)
        key = key << 8 |
              (l->kind >= LOADER_BAREBOX ? l->stored.slots[slot].bits
                                         : (unsigned) (l->enabled[slot] << 3 | l->proven[slot] << 2 | l->left[slot]));
    key = key << 5 | (unsigned) (w->root.phase << 2 | w->root.slot << 1 | (w->root.store == 0));
    return key << 5 | (unsigned) (l->first << 4 | w->running << 3 | w->passed << 2 | w->slots[w->running].release);
}

static Brief ask_machine(const World *w, const Event *e, bool busy) {
    static Brief memo[1u << MEMO_BITS];
    unsigned flags = (unsigned) (busy << 4 | e->unattended << 3 | e->force << 2 | e->disarm << 1 | e->switch_slot);
    uint64_t key =
        ((world_key(w) << 4 | e->type) << 5 | flags) << 2 | (e->release.version ? *e->release.version & 3u : 0);
    Brief *brief = &memo[key * UINT64_C(0x9e3779b97f4a7c15) >> (64 - MEMO_BITS)];
    BootState boot;
    Transition t;

    if (brief->key == key)
        return *brief;

    Facts facts = gather_facts(w, &boot);
    facts.busy = busy;
    machine_transition(record_get(current_record(w)), &facts, e, &t);
    *brief = (Brief){.key = key, .answer = t.answer, .n_writes = (unsigned) t.n_writes};
    for (size_t i = 0; i < t.n_writes; i++) {
        const Write *write = &t.writes[i];
        RecordId record = write->type == WRITE_RECORD ? record_intern(&write->record) : 0;

        brief->writes[i] = (BriefWrite){write->change,          record & 0xfffff,          write->type & 15,
                                        write->on_failure & 15, write->snapshot.phase & 7, write->snapshot.slot == 1};
    }
    return *brief;
}

SlotsStatus world_status(const World *w, Record *ret_record) {
    static BootState boot;
    Facts facts = gather_facts(w, &boot);
    Transition t;

    machine_transition(record_get(current_record(w)), &facts, &(Event){.type = EVENT_LOOK}, &t);
    *ret_record = t.record;
    return machine_status(&t.record, &facts);
}

static void mislead(World *w) {
    w->misled = true;
    w->failed = w->slots[0].switched = w->slots[1].switched = 0;
}

static void pardon(World *w, unsigned release) {
    w->failed &= release != WATCHED_RELEASE;
}

static void end_attempt(World *w) {
    w->attempt = ATTEMPT_NONE;
    w->attempt_release = 0;
    w->unattended = false;
}

static void crash(World *w) {
    w->memory = 0;
    end_attempt(w);
}

static void note_violation(Run *run, const char *violation) {
    if (!run->outcome.violation)
        run->outcome.violation = violation;
}

static void change_boot(Run *run, const Event *event, const BootChange *change, unsigned steps) {
    World *w = run->world;
    int other = !w->running;
    Loader after = w->loader;
    unsigned n_steps = loader_change_partly(&after, w->running, change, steps);
    bool is_torn = steps < n_steps && !loader_is_opaque(&after);

    if (event->type == EVENT_MARK_GOOD) {
        w->slots[w->running] = (Content){.release = w->slots[w->running].release, .vouched = true};
        w->slots[other].switched &= w->slots[other].release != w->slots[w->running].release;
    }
    if (event->type == EVENT_MARK_BAD)
        w->slots[w->running].vouched = false;
    note_violation(run, check_change(w, event, change));
    if (event->type == EVENT_VERIFIED)
        w->slots[other].switched = !w->misled && (!is_torn || loader_prefers(&after, other));
    else if (event->type == EVENT_INSTALL)
        w->slots[0].switched = w->slots[1].switched = false;
    else if ((change->first == w->running || is_torn) && loader_prefers(&w->loader, other))
        w->slots[other].switched = false;
    if (event->type == EVENT_MARK_GOOD || (change->first == w->running && change->marks[other] == MARK_KEEP))
        pardon(w, w->slots[w->running].release);
    /* Somebody wants it tried again. */
    if (event->type == EVENT_ROLLBACK || event->type == EVENT_MARK_BAD)
        pardon(w, w->slots[other].release);
    /* BootNext leaves no trace of a try until our variable has followed it. */
    if (is_torn && after.kind == LOADER_EFI && change->first != SLOT_NONE && change->marks[change->first] == MARK_TRIAL)
        w->slots[change->first].switched = false;
    w->loader = after;
    if (is_torn && after.left[other] == 0 && !after.proven[other])
        w->slots[other].vouched = false;
    run->outcome.boot_steps = MAX(run->outcome.boot_steps, n_steps);
}

static void save(Run *run, const Event *event, RecordId id, bool saved) {
    World *w = run->world;
    Phase phase = record_get(w->disk)->update.phase;

    w->disk = saved ? id : w->disk;
    w->memory = saved ? 0 : id;
    /* A request that somebody makes in person goes on without the record, which is then as good as lost. So it is
     * when a slot is given up and no write has got through that says it was being tried. */
    if (!saved && (event->type == EVENT_MARK_BAD
                       ? phase != PHASE_SWITCHED && phase != PHASE_IGNORED && phase != PHASE_TRIAL
                       : !event->unattended && (event->type == EVENT_INSTALL || event->type == EVENT_VERIFIED ||
                                                event->type == EVENT_ROLLBACK)))
        mislead(w);
}

/* Returns false if the write failed, or the daemon did not live to see it. */
static bool carry_out(Run *run, const Event *event, const BriefWrite *write) {
    World *w = run->world;
    RecordId id = write->record;

    if (write->type == WRITE_RECORD) {
        if (id == w->disk && !w->memory && write->on_failure < FAILURE_REFUSE)
            return true;
        run->outcome.record_writes |= 1u << run->outcome.n_writes;
    }

    if (write->type == WRITE_BOOT)
        run->outcome.boot_writes |= 1u << run->outcome.n_writes;

    Fault fault = run->outcome.n_writes++ == run->move.write ? run->move.fault : FAULT_NONE;
    if (write->type == WRITE_BOOT && !run->outcome.boot_write)
        run->outcome.boot_write = run->outcome.n_writes;
    if (fault == FAULT_BROKEN)
        run->broken |= 1u << write->type;
    if (fault != FAULT_NONE && run->move.steps > 0)
        change_boot(run, event, &write->change, run->move.steps);
    if (fault == FAULT_CUT) {
        run->cut = true;
        return false;
    }

    bool effect = fault != FAULT_FAIL && !(run->broken & 1u << write->type);
    if (write->type == WRITE_RECORD)
        save(run, event, id, effect);
    else if (write->type == WRITE_BOOT && effect)
        change_boot(run, event, &write->change, STEPS_MAX);
    else if (write->type == WRITE_SNAPSHOT && effect)
        effect = root_change(w, write->phase, write->slot, &run->outcome.violation);
    /* Only the record has to be there for the marker to count. */
    else if (write->type == WRITE_PASSED)
        w->passed = true;
    return effect && fault != FAULT_FAIL_LATE;
}

/* If it fails, the boot state counts as unknown. */
static bool settle(Run *run) {
    return !loader_is_unsettled(&run->world->loader, run->world->running) ||
           carry_out(run, &(Event){.type = EVENT_LOOK}, &(BriefWrite){.change.first = SLOT_NONE, .type = WRITE_BOOT});
}

static bool take_transition(Run *run, const Event *event, bool busy) {
    const Brief t = ask_machine(run->world, event, busy);
    OnFailure end = FAILURE_GO_ON;

    for (size_t i = 0; i < t.n_writes && end == FAILURE_GO_ON && !run->cut; i++)
        if (!carry_out(run, event, &t.writes[i]))
            end = t.writes[i].on_failure;
    if (end == FAILURE_UNDO && !run->cut && settle(run))
        take_transition(run, &(Event){.type = EVENT_DEACTIVATE, .force = true}, false);
    run->outcome.answer = t.answer;
    return run->outcome.accepted = t.answer == ANSWER_YES && end < FAILURE_REFUSE && !run->cut;
}

static void begin_install(Run *run) {
    World *w = run->world;
    Event event = {.type = EVENT_MAY_INSTALL,
                   .unattended = run->move.type == MOVE_POLL,
                   .force = run->move.type == MOVE_FORCE,
                   .switch_slot = true};

    if (!take_transition(run, &event, false))
        return;
    event.type = EVENT_INSTALL;
    event.release = release_numbered(run->move.release);
    if (!take_transition(run, &event, false))
        return;
    note_violation(run, check_install(w, &event));
    w->slots[!w->running] = (Content){0};
    w->root.store = 0;
    w->root.has_store = w->root.phase != SNAPSHOT_UNUSED;
    pardon(w, run->move.release);
    w->misled = w->memory != 0;
    w->attempt = ATTEMPT_INSTALL;
    w->attempt_release = run->move.release;
    w->unattended = event.unattended;
}

static void begin_reopen(Run *run) {
    World *w = run->world;
    const Event event = {.type = EVENT_REOPEN,
                         .release = release_numbered(run->move.release),
                         .disarm = run->move.type == MOVE_POSTINSTALL};

    if (!take_transition(run, &event, false))
        return;
    w->attempt = ATTEMPT_REOPEN;
    w->attempt_release = run->move.release;
}

static void finish(Run *run) {
    World *w = run->world;
    const Event event = {.type = run->move.type == MOVE_DISCARD ? EVENT_DISCARD : EVENT_VERIFIED,
                         .release = release_numbered(w->attempt_release),
                         .unattended = w->unattended,
                         .switch_slot = run->move.type == MOVE_SWITCH};

    if (w->attempt == ATTEMPT_INSTALL && event.type == EVENT_VERIFIED) {
        w->slots[!w->running] = (Content){.release = w->attempt_release};
        w->root.store = w->root.has_store ? w->attempt_release : 0;
    }
    take_transition(run, &event, false);
    end_attempt(w);
}

static void begin_merge(Run *run) {
    World *w = run->world;
    Record record;

    if (!world_status(w, &record).merge_is_due)
        return;
    if (root_mount(w, w->root.slot) < 0) {
        take_transition(run, &(Event){.type = EVENT_ROLLBACK, .reason = "a reason"}, false);
        run->outcome.accepted = false;
    } else if (take_transition(run, &(Event){.type = EVENT_MERGE}, false)) {
        w->attempt = ATTEMPT_MERGE;
        if (w->root.origin != root_mount(w, w->root.slot))
            w->root.origin = 0;
    }
}

static void finish_merge(Run *run) {
    World *w = run->world;

    if (!root_is_ruined(w)) {
        w->root.origin = (uint8_t) root_mount(w, w->root.slot);
        take_transition(run, &(Event){.type = EVENT_MERGED}, false);
    }
    end_attempt(w);
}

/* Where a switch need not show, nobody can tell after a fault whether it was made or undone. */
static bool leaves_doubt(const Run *run) {
    const World *w = run->world;
    const Record *disk = record_get(w->disk);

    if (!loader_is_opaque(&w->loader) || run->move.type == MOVE_MARK_GOOD ||
        (run->move.type == MOVE_SWITCH && w->loader.kind == LOADER_FLAGLESS))
        return false;
    return run->outcome.boot_write > 0 || disk->departure.from == w->running || disk->update.phase == PHASE_SWITCHING ||
           record_get(current_record(w))->update.phase == PHASE_SWITCHING;
}

static void request(Run *run) {
    static const EventType events[N_MOVES] = {
        [MOVE_LOOK] = EVENT_LOOK,         [MOVE_MARK_GOOD] = EVENT_MARK_GOOD,   [MOVE_MARK_BAD] = EVENT_MARK_BAD,
        [MOVE_ROLLBACK] = EVENT_ROLLBACK, [MOVE_DEACTIVATE] = EVENT_DEACTIVATE, [MOVE_RESET] = EVENT_RESET};
    World *w = run->world;
    MoveType type = run->move.type;
    bool is_known = settle(run);
    const World before = *w;

    /* Only with a snapshot does a look write more than the record. */
    if (w->root.phase != SNAPSHOT_UNUSED && type != MOVE_LOOK && is_known)
        take_transition(run, &(Event){.type = EVENT_LOOK}, false);
    if (run->cut || !is_known)
        run->outcome.accepted = false;
    else if (type == MOVE_MERGE)
        begin_merge(run);
    else if (type == MOVE_MERGED)
        finish_merge(run);
    else if (type >= MOVE_INSTALL && type <= MOVE_FORCE)
        begin_install(run);
    else if (type == MOVE_ACTIVATE || type == MOVE_POSTINSTALL)
        begin_reopen(run);
    else if (type >= MOVE_STAGE && type <= MOVE_DISCARD)
        finish(run);
    else
        take_transition(run, &(Event){.type = events[type], .reason = "a reason"}, w->attempt != ATTEMPT_NONE);

    if (run->cut)
        crash(w);
    if (run->move.fault != FAULT_NONE && leaves_doubt(run))
        mislead(w);
    if ((type == MOVE_SWITCH || type == MOVE_ROLLBACK || type == MOVE_MARK_BAD) &&
        memcmp(&before.loader, &w->loader, sizeof(Loader)) != 0)
        note_violation(run, check_departure(&before, w, run->move));
}

static void redirect(World *w) {
    const SnapshotState state = root_facts(&w->root);
    BootState boot;

    if (snapshot_view(&state, !w->running) == VIEW_NONE)
        return;
    loader_read(&w->loader, w->running, &boot);

    BootChange change = machine_redirect(&boot);
    loader_change(&w->loader, w->running, &change);
}

static void start_system(World *w, int slot, bool up) {
    Content *other = &w->slots[!slot];

    crash(w);
    w->disk = record_variant(w->disk, VARIANT_REBOOTED);
    w->running = (uint8_t) slot;
    loader_start(&w->loader, slot);
    w->up = up && w->slots[slot].release != 0;
    w->passed = false;
    if (w->up && root_mount(w, slot) < 0) {
        w->up = false;
        redirect(w);
    }
    for (int i = 0; i < N_SLOTS; i++)
        w->slots[i].vouched &= root_mount(w, i) >= 0;
    /* While it has another try, it has not failed yet. */
    if (w->slots[slot].switched)
        pardon(w, w->slots[slot].release);
    if (w->up && other->switched && !other->vouched && !loader_prefers(&w->loader, !slot) &&
        !loader_is_unsettled(&w->loader, slot))
        w->failed |= other->release == WATCHED_RELEASE;
    /* A slot that is out of tries, with no flag to speak for it, is no longer known to work. */
    for (int i = 0; i < N_SLOTS; i++)
        if (w->loader.kind != LOADER_BLIND && w->loader.left[i] == 0 && !w->loader.proven[i])
            w->slots[i].vouched = false;
}

static void tamper(World *w, Move move) {
    int other = !w->running;
    Content content = {.release = move.release, .vouched = w->slots[other].vouched};

    if (move.type == MOVE_REFLASH) {
        w->loader = loader_new(w->loader.kind);
        w->slots[0] = (Content){.release = move.release, .vouched = true};
        w->slots[1] = (Content){0};
        if (w->root.phase != SNAPSHOT_UNUSED)
            w->root = (Root){.phase = SNAPSHOT_FRESH, .origin = move.release};
        start_system(w, 0, true);
    } else if (move.type == MOVE_FOREIGN_INSTALL) {
        BootChange change = {.first = w->running};

        change.marks[other] = MARK_BAD;
        loader_change(&w->loader, w->running, &change);
        change.marks[change.first = other] = MARK_TRIAL;
        loader_change(&w->loader, w->running, &change);
        content.vouched = false;
        w->slots[other] = content;
    } else
        w->slots[other] = content;
    mislead(w);
}

static void lose_store(World *w) {
    w->root.store = w->root.has_store = 0;
    /* It is on the data partition, so this counts as a loss of the record. */
    w->failed = false;
    for (int slot = 0; slot < N_SLOTS; slot++)
        if (root_mount(w, slot) < 0) {
            w->slots[slot].switched = false;
            w->slots[slot].vouched &= w->up && slot == w->running;
        }
}

void world_mirror(World *w) {
    const World old = *w;

    for (int slot = 0; slot < N_SLOTS; slot++) {
        w->slots[slot] = old.slots[!slot];
        w->loader.enabled[slot] = old.loader.enabled[!slot];
        w->loader.proven[slot] = old.loader.proven[!slot];
        w->loader.left[slot] = old.loader.left[!slot];
        w->loader.stored.slots[slot] = old.loader.stored.slots[!slot];
    }
    w->loader.first = !old.loader.first;
    w->running = !old.running;
    w->root.slot = old.root.phase > SNAPSHOT_FRESH && !old.root.slot;
    w->disk = record_variant(old.disk, VARIANT_MIRRORED);
    w->memory = record_variant(old.memory, VARIANT_MIRRORED);
}

Outcome world_move(World *w, Move move) {
    Run run = {.world = w, .move = move};

    if (move.type < MOVE_CANCEL)
        request(&run);
    else if (move.type == MOVE_CANCEL)
        end_attempt(w);
    else if (move.type == MOVE_CRASH)
        crash(w);
    else if (move.type == MOVE_MENU)
        start_system(w, move.release, true);
    else if (move.type == MOVE_LOSE_STORE)
        lose_store(w);
    else if (move.type <= MOVE_POWER_CUT) {
        if (move.type == MOVE_POWER_CUT)
            loader_power_off(&w->loader);
        start_system(w, loader_boot(&w->loader, w->running), move.type != MOVE_PANIC);
    } else if (move.type == MOVE_RECORD) {
        w->disk = move.record;
        w->memory = 0;
        mislead(w);
    } else
        tamper(w, move);
    return run.outcome;
}

static bool fits_root(const World *w, MoveType type) {
    bool one_copy = w->root.phase != SNAPSHOT_UNUSED, merging = w->attempt == ATTEMPT_MERGE;

    switch (type) {
    case MOVE_MERGE:
        return one_copy && w->attempt == ATTEMPT_NONE;
    case MOVE_MERGED:
        return merging;
    case MOVE_LOSE_STORE:
        return w->root.has_store;
    case MOVE_STAGE:
    case MOVE_SWITCH:
        return !merging && (!one_copy || w->attempt == ATTEMPT_INSTALL || w->root.store == w->attempt_release);
    case MOVE_DISCARD:
        return !merging;
    /* Whoever writes to the slots has to go by the marker too. */
    case MOVE_REWRITE:
    case MOVE_FOREIGN_INSTALL:
        return !one_copy;
    default:
        return true;
    }
}

/* To keep the walk short: with one copy, each update differs from the system that runs. */
static bool is_left_out(const World *w, MoveType type, unsigned release) {
    return w->root.phase != SNAPSHOT_UNUSED &&
           (type == MOVE_REFLASH ? release == 2 : release == w->slots[w->running].release);
}

size_t world_moves(const World *w, Move ret[static 64]) {
    const Content *here = &w->slots[w->running], *other = &w->slots[!w->running];
    size_t n = 0;

    for (MoveType type = MOVE_LOOK; type < MOVE_RECORD; type++) {
        bool begins = type >= MOVE_INSTALL && type <= MOVE_POSTINSTALL,
             ends = type >= MOVE_STAGE && type <= MOVE_DISCARD;
        bool tampers = type >= MOVE_REWRITE, verifies = type == MOVE_STAGE || type == MOVE_SWITCH;

        if (!fits_root(w, type) || (!w->up && (type < MOVE_BOOT || tampers)) ||
            ((begins || tampers) && w->attempt != ATTEMPT_NONE) ||
            ((ends || type == MOVE_CANCEL) && w->attempt == ATTEMPT_NONE) ||
            (verifies && w->attempt == ATTEMPT_REOPEN && other->release != w->attempt_release) ||
            (type == MOVE_MENU && (w->loader.kind == LOADER_BLIND || w->loader.kind == LOADER_EFIBOOTGUARD)) ||
            (type == MOVE_FOREIGN_INSTALL &&
             !(here->vouched && w->loader.first == w->running && w->loader.enabled[w->running])))
            continue;
        for (uint8_t release = 0; release < N_RELEASES; release++)
            if (type == MOVE_MENU ? release < N_SLOTS && w->slots[release].release != 0
                                  : (release > 0) == (begins || tampers) && !is_left_out(w, type, release))
                ret[n++] = (Move){.type = (uint8_t) type, .release = release};
    }
    return n;
}

void world_print(const World *w) {
    for (int slot = 0; slot < N_SLOTS; slot++) {
        const Content *c = &w->slots[slot];
        const Loader *l = &w->loader;

        printf("%s%s: release %u%s, %s%s, %u left%s; ", slot_name(slot),
               slot != w->running ? ""
               : w->up            ? " runs"
                                  : " is down",
               c->release, c->vouched ? " vouched" : "", l->enabled[slot] ? "enabled" : "bad",
               l->proven[slot] ? " proven" : "", l->left[slot], l->first == slot ? ", first" : "");
    }
    if (w->loader.kind >= LOADER_BAREBOX)
        printf("stored %02x %02x; ", w->loader.stored.slots[0].bits, w->loader.stored.slots[1].bits);
    if (w->root.phase != SNAPSHOT_UNUSED)
        printf("marker %u of %s, origin %u, store %d; ", w->root.phase, slot_name(w->root.slot), w->root.origin,
               w->root.has_store ? w->root.store : -1);
    printf("record: ");
    record_print(current_record(w));
    printf("%s%s\n", w->memory ? ", unsaved" : "", w->passed ? ", passed" : "");
}
