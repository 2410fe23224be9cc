/* The six rules, judged by what is really so. docs/promises.md states them, with the exceptions that are made here. */
#include "world.h"

#define BOOTS_MAX (2 * TRIES + 1)
#define ROUNDS_MAX 12

/* Behind an opaque bootloader the record is the only witness, so once it is misled we can only go by it. */
static bool is_in_the_dark(const World *w) {
    return loader_is_opaque(&w->loader) && w->misled;
}

/* There, unless the running slot is known to be on trial, the other may also be given up on the word of somebody who
 * asks in person, or of a record that nothing contradicts. */
static bool is_excused(const World *w, const Event *event) {
    Record record;
    LastResult result = world_status(w, &record).result;

    if (!loader_is_opaque(&w->loader) || result == RESULT_ON_TRIAL)
        return false;
    return !event->unattended || record.update.phase == PHASE_SUCCESSFUL ||
           (record.update.phase == PHASE_ROLLED_BACK && !streq(record.update.boot_id, BOOT_NOW));
}

const char *check_change(const World *w, const Event *event, const BootChange *change) {
    const Loader *l = &w->loader;
    int other = !w->running;

    if (change->marks[w->running] == MARK_BAD &&
        (!l->enabled[other] || (l->kind != LOADER_BLIND && l->left[other] == 0 && !l->proven[other])))
        return "rule 1: the running slot is given up for one that has failed";
    for (int slot = 0; slot < N_SLOTS; slot++) {
        if (change->marks[slot] == MARK_GOOD && !w->slots[slot].vouched && !is_excused(w, event))
            return "rule 1: a slot that has not passed its check is promoted";
        if (change->marks[slot] == MARK_BAD && w->slots[slot].vouched && w->loader.enabled[slot] &&
            !w->slots[!slot].vouched && !is_excused(w, event))
            return "rule 1: the only slot that is known to work is given up";
    }
    return NULL;
}

const char *check_install(const World *w, const Event *event) {
    if (w->loader.enabled[!w->running] ||
        (loader_may_start(&w->loader, !w->running) && w->loader.kind != LOADER_BLIND) ||
        loader_prefers(&w->loader, !w->running))
        return "rule 1: a slot is written while it can be booted";
    if (w->root.phase != SNAPSHOT_UNUSED && (w->root.phase != SNAPSHOT_NONE || w->root.slot != w->running))
        return "rule 6: a store is written while a slot needs it";
    if (event->unattended && w->failed && event->release.version[0] - '0' == WATCHED_RELEASE)
        return "rule 3: a release that has failed is installed again unattended";
    return NULL;
}

/* With no more faults, and one broken slot, which either panics or comes up and fails its check. */
static bool reaches_slot(World w, int working, bool panics) {
    for (int i = 0; i < BOOTS_MAX; i++) {
        world_move(&w, (Move){.type = MOVE_BOOT});
        if (w.running == working)
            return true;
        if (!panics && w.up && !world_move(&w, (Move){.type = MOVE_MARK_BAD}).accepted)
            return loader_is_opaque(&w.loader) && (w.misled || record_get(w.disk)->update.phase >= PHASE_SUCCESSFUL);
    }
    return false;
}

static const char *check_reaches(const World *w, int working) {
    if (root_mount(w, working) < 0)
        return NULL;
    if (!reaches_slot(*w, working, true))
        return "rule 2: the device panics for ever, though one slot works";
    return reaches_slot(*w, working, false) ? NULL
                                            : "rule 2: the device stays on a broken system, though one slot works";
}

/* Whether the bootloader itself still has the slot to fall back on. */
static bool is_fallback(const Loader *l, int slot) {
    return l->kind == LOADER_BLIND ? l->first == slot && l->enabled[slot]
                                   : l->kind != LOADER_FLAGLESS || l->left[slot] > 0;
}

static bool is_default(Loader l, int slot) {
    return l.proven[slot] && loader_boot(&l, slot) == slot && loader_boot(&l, slot) == slot;
}

const char *check_departure(const World *before, const World *after, Move move) {
    int here = before->running;
    const char *violation = loader_prefers(&after->loader, !here) ? check_reaches(after, !here) : NULL;

    /* Whoever gives up a system that works has taken the risk. */
    if (violation || move.type == MOVE_MARK_BAD || !is_fallback(&before->loader, here))
        return violation;
    /* A change that is cut short need only keep the way back to the slot that the device had settled on. */
    if (move.steps > 0 && !loader_is_opaque(&before->loader) && !is_default(before->loader, here))
        return NULL;
    return check_reaches(after, here);
}

static bool is_version(const char *version, const Content *c) {
    return !version || version[0] - '0' == c->release;
}

static int next_if_healthy(World w, bool leaving) {
    BootChange change = {.first = SLOT_NONE};

    change.marks[w.running] =
        w.loader.enabled[w.running] || (w.loader.kind == LOADER_BLIND && !leaving) ? MARK_GOOD : MARK_KEEP;
    loader_change(&w.loader, w.running, &change);
    return loader_boot(&w.loader, w.running);
}

static const char *check_status(const World *w) {
    const Content *here = &w->slots[w->running], *other = &w->slots[!w->running];
    bool opaque = loader_is_opaque(&w->loader);
    Record record;
    SlotsStatus s = world_status(w, &record);

    if (w->versioned && (!s.versions[w->running] || !is_version(s.versions[w->running], here)))
        return "rule 5: status names another version than the one that runs";
    if (w->versioned && s.result == RESULT_SUCCESSFUL && !is_version(record.update.release.version, here))
        return "rule 5: status calls a version successful that does not run";
    for (int slot = 0; slot < N_SLOTS && !opaque; slot++)
        if (s.slots[slot] == SLOT_GOOD && !w->slots[slot].vouched)
            return "rule 5: status calls a slot good that has not passed its check";
    if (is_in_the_dark(w))
        return NULL;

    if (s.active != SLOT_NONE && s.active != next_if_healthy(*w, s.leaving))
        return "rule 5: status names the wrong slot as the next to boot";
    if (s.result == RESULT_NEED_REBOOT && s.active != !w->running)
        return "rule 5: status asks for a reboot that would change nothing";
    if (s.result == RESULT_SUCCESSFUL && !here->vouched && !opaque)
        return "rule 5: status calls an update successful that has not passed its check";
    if (!here->vouched && s.result != RESULT_ON_TRIAL && s.result != RESULT_NEED_REBOOT && (!opaque || here->switched))
        return "rule 5: status hides that the running slot is on trial";
    if (w->misled)
        return NULL;

    /* Only the record can know these. */
    if (record.update.slot == !w->running && !is_version(s.versions[!w->running], other))
        return "rule 5: status names another version than the other slot holds";
    if (s.result == RESULT_ROLLED_BACK && record.update.phase == PHASE_ROLLED_BACK && other->release == 0)
        return "rule 5: status reports the rollback of an update that was never whole";
    if (s.result == RESULT_NOT_ATTEMPTED && other->switched && !other->vouched && w->failed &&
        other->release == WATCHED_RELEASE && record.update.phase != PHASE_IGNORED)
        return "rule 5: status hides a rollback";
    return NULL;
}

static bool is_settled_by_one_look(World w) {
    world_move(&w, (Move){.type = MOVE_LOOK});
    return world_move(&w, (Move){.type = MOVE_LOOK}).n_writes == 0;
}

const char *check_world(const World *w) {
    for (int slot = 0; slot < N_SLOTS; slot++)
        if (w->slots[slot].release == 0 && loader_prefers(&w->loader, slot))
            return "rule 1: a slot that is half written boots next";
    for (int slot = 0; slot < N_SLOTS; slot++)
        if (w->slots[slot].release != 0 && root_mount(w, slot) >= 0 && root_mount(w, slot) != w->slots[slot].release)
            return "rule 6: a slot would mount a half-merged root, or another release's";
    if (w->up && !is_settled_by_one_look(*w))
        return "rule 5: status changes when it is asked again";

    /* The look that comes before any answer may change the boot state. */
    World looked = *w;
    if (w->up && (w->root.phase != SNAPSHOT_UNUSED || loader_is_unsettled(&w->loader, w->running)))
        world_move(&looked, (Move){.type = MOVE_LOOK});
    return w->up ? check_status(&looked) : NULL;
}

/* One round of the units: the health check, the poll, and the reboot that either may ask for. */
static bool run_units(World *w, unsigned broken) {
    Record record;

    if (w->slots[w->running].release == N_RELEASES || !(broken & 1u << w->running))
        world_move(w, (Move){.type = MOVE_MARK_GOOD});
    else if (world_move(w, (Move){.type = MOVE_MARK_BAD}).accepted)
        return true;
    if (w->root.phase != SNAPSHOT_UNUSED && world_move(w, (Move){.type = MOVE_MERGE}).accepted)
        world_move(w, (Move){.type = MOVE_MERGED});
    if (world_move(w, (Move){.type = MOVE_POLL, .release = N_RELEASES}).accepted)
        world_move(w, (Move){.type = MOVE_SWITCH});
    return world_status(w, &record).result == RESULT_NEED_REBOOT;
}

/* Behind an opaque bootloader, a failed update may still read as good, and a stale record can make a new system look
 * like the old one after such a rollback. If that system fails its check too, nothing is done until the next boot. */
static bool waits_for_a_check(const World *w, unsigned broken) {
    Record record;

    return loader_is_opaque(&w->loader) && broken & 1u << w->running && w->loader.enabled[!w->running] &&
           world_status(w, &record).result == RESULT_ROLLED_BACK && streq(record.update.boot_id, BOOT_NOW);
}

/* A system that fails its check with nothing to fall back on cannot take an update while it is a snapshot, which is not
 * merged unchecked; or while a one-shot bootloader keeps as its default a slot that has lost its root. */
static bool waits_unmerged(const World *w, unsigned broken) {
    bool is_snapshot = w->root.phase == SNAPSHOT_READY && w->root.slot == w->running;
    bool is_stranded = w->loader.kind == LOADER_BLIND && root_mount(w, w->loader.first) < 0;

    return broken & 1u << w->running && (is_snapshot || is_stranded);
}

/* broken has a bit for each slot that fails its check with what it holds now. */
static bool takes_a_good_release(World w, unsigned broken, int rounds) {
    static uint64_t known[1u << 18];
    uint64_t key = ((world_key(&w) << 2 | broken) << 2 | w.slots[!w.running].release) << 1 | w.up;
    key = key << 5 | (unsigned) (w.root.origin << 3 | w.root.store << 1 | w.root.has_store);
    uint64_t *memo = &known[key * UINT64_C(0x9e3779b97f4a7c15) >> 46];
    Record record;
    bool good;

    if (*memo == key)
        return true;
    if (w.up && !run_units(&w, broken))
        good = w.slots[w.running].release == N_RELEASES
                   ? world_status(&w, &record).result == RESULT_SUCCESSFUL && !w.root.has_store
                   : waits_for_a_check(&w, broken) || waits_unmerged(&w, broken);
    else {
        world_move(&w, (Move){.type = MOVE_BOOT});
        good = rounds > 0 && takes_a_good_release(w, broken, rounds - 1);
    }
    *memo = good ? key : 0;
    return good;
}

const char *check_recovery(const World *w) {
    const Loader *l = &w->loader;

    if (root_is_ruined(w))
        return NULL;
    for (int slot = 0; slot < N_SLOTS; slot++) {
        bool is_trusted = loader_is_opaque(l) ? w->slots[slot].vouched : l->proven[slot] && l->left[slot] > 0;

        if (is_trusted && is_fallback(l, slot) && !w->slots[!slot].vouched && check_reaches(w, slot))
            return check_reaches(w, slot);
    }
    for (unsigned broken = 0; broken < 1u << N_SLOTS; broken++)
        if (w->attempt == ATTEMPT_NONE && !takes_a_good_release(*w, broken, ROUNDS_MAX))
            return "rule 4: a good release does not install and commit by itself";
    return NULL;
}
