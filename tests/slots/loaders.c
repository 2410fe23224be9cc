/* A blind loader keeps its default in first, and the one-shot flag in left. proven says that it has used the flag. */
#include "loaders.h"

const char *const loader_names[N_LOADERS] = {"counting", "rauc", "flagless", "one-shot", "blind", "file"};

static uint8_t tries_of(const Loader *l) {
    return l->kind == LOADER_ONE_SHOT || l->kind == LOADER_FILE ? 1 : TRIES;
}

Loader loader_new(LoaderKind kind, int slot) {
    Loader l = {.kind = (uint8_t) kind, .first = (uint8_t) slot};

    l.enabled[slot] = true;
    l.proven[slot] = !loader_is_opaque(&l);
    l.left[slot] = kind == LOADER_BLIND ? 0 : tries_of(&l);
    return l;
}

bool loader_is_opaque(const Loader *l) {
    return l->kind == LOADER_FLAGLESS || l->kind == LOADER_BLIND;
}

void loader_read(const Loader *l, int running, BootState *ret) {
    ret->booted = running;
    ret->opaque = loader_is_opaque(l);
    ret->table.first = l->first;
    for (int slot = 0; slot < N_SLOTS; slot++)
        ret->table.slots[slot] =
            ret->opaque ? (BootSlot){.enabled = l->enabled[slot] && (l->kind == LOADER_BLIND || l->left[slot] > 0),
                                     .untried = true}
                        : (BootSlot){.enabled = l->enabled[slot],
                                     .exhausted = l->enabled[slot] && l->left[slot] == 0,
                                     .trial = !l->proven[slot],
                                     .untried = !l->proven[slot] && l->left[slot] == tries_of(l)};
    boot_state_derive(ret);
}

static void set_slot(Loader *l, int slot, SlotMark mark) {
    l->enabled[slot] = mark != MARK_BAD;
    l->proven[slot] = mark == MARK_GOOD && !loader_is_opaque(l);
    l->left[slot] = mark == MARK_BAD ? 0 : tries_of(l);
}

static void exec_set_primary(Loader *l, int slot) {
    if (l->kind == LOADER_BLIND) {
        l->left[slot] = 1;
        l->left[!slot] = 0;
        return;
    }
    l->first = (uint8_t) slot;
    set_slot(l, slot, MARK_TRIAL);
}

static void exec_set_state(Loader *l, int slot, SlotMark mark) {
    if (l->kind != LOADER_BLIND) {
        set_slot(l, slot, mark);
        return;
    }
    l->enabled[slot] = mark == MARK_GOOD;
    if (mark == MARK_GOOD && l->proven[slot])
        l->first = (uint8_t) slot;
}

/* The calls of boot/exec.c. */
static void exec_change(Loader *l, int running, const BootChange *change) {
    int first = change->first;
    BootState before;

    loader_read(l, running, &before);
    if (first != SLOT_NONE) {
        exec_set_primary(l, first);
        if (change->marks[first] == MARK_KEEP && first == running && before.table.slots[first].enabled)
            exec_set_state(l, first, MARK_GOOD);
    }
    for (int slot = 0; slot < N_SLOTS; slot++)
        if (change->marks[slot] == MARK_GOOD || change->marks[slot] == MARK_BAD)
            exec_set_state(l, slot, change->marks[slot]);
}

void loader_change(Loader *l, int running, const BootChange *change) {
    if (loader_is_opaque(l)) {
        exec_change(l, running, change);
        return;
    }
    for (int slot = 0; slot < N_SLOTS; slot++)
        if (change->marks[slot] != MARK_KEEP)
            set_slot(l, slot, change->marks[slot]);
    if (change->first != SLOT_NONE)
        l->first = (uint8_t) change->first;
}

static bool is_ready(const Loader *l, int slot) {
    return l->enabled[slot] && l->left[slot] > 0;
}

bool loader_prefers(const Loader *l, int slot) {
    if (l->kind == LOADER_BLIND)
        return l->left[slot] || (!l->left[!slot] && l->first == slot);
    return is_ready(l, slot) && (l->first == slot || !is_ready(l, !slot));
}

bool loader_may_start(const Loader *l, int slot) {
    return l->kind == LOADER_BLIND ? l->left[slot] || l->first == slot : l->enabled[slot];
}

static int boot_file(Loader *l, int previous) {
    bool failed = !l->proven[previous] && l->enabled[!previous];
    int slot = failed || !l->enabled[previous] ? !previous : l->enabled[l->first] ? l->first : !l->first;

    if (failed)
        set_slot(l, previous, MARK_BAD);
    return slot;
}

int loader_boot(Loader *l, int previous) {
    bool counts_all = l->kind == LOADER_RAUC || l->kind == LOADER_FLAGLESS;

    if (l->kind == LOADER_FILE)
        return boot_file(l, previous);
    if (!loader_prefers(l, 0) && !loader_prefers(l, 1)) {
        if (!counts_all)
            return l->enabled[l->first] ? l->first : !l->first;
        for (int slot = 0; slot < N_SLOTS; slot++)
            l->left[slot] = l->enabled[slot] ? TRIES : 0;
    }

    int slot = loader_prefers(l, 1);
    if (l->kind == LOADER_BLIND) {
        l->proven[slot] = l->left[slot];
        l->proven[!slot] = l->left[0] = l->left[1] = 0;
    } else if (counts_all || (!l->proven[slot] && (l->kind != LOADER_ONE_SHOT || slot == l->first)))
        l->left[slot]--;
    return slot;
}

void loader_lose_flag(Loader *l) {
    if (l->kind == LOADER_BLIND)
        l->left[0] = l->left[1] = 0;
    else if (l->kind == LOADER_ONE_SHOT && !l->proven[l->first] && l->enabled[!l->first])
        l->left[l->first] = 0;
}
