/* A blind loader keeps its default in first, and the one-shot flag in left. proven says that it has used the flag. */
#include "loaders.h"

const char *const loader_names[N_LOADERS] = {"counting", "rauc", "flagless",    "one-shot",
                                             "blind",    "file", "barebox",     "barebox-locking",
                                             "tryboot",  "efi",  "efibootguard"};
static const Board *const boards[N_LOADERS] = {[LOADER_BAREBOX] = &board_barebox,
                                               [LOADER_BAREBOX_LOCKING] = &board_barebox_locking,
                                               [LOADER_TRYBOOT] = &board_tryboot,
                                               [LOADER_EFI] = &board_efi,
                                               [LOADER_EFIBOOTGUARD] = &board_efibootguard};

static void follow_board(Loader *l, int running) {
    const BootTable table = boards[l->kind]->read(l->stored, running);

    l->first = (uint8_t) table.first;
    for (int slot = 0; slot < N_SLOTS; slot++) {
        const BootSlot *s = &table.slots[slot];

        l->enabled[slot] = s->enabled;
        l->proven[slot] = s->enabled && !s->trial;
        l->left[slot] = s->enabled && !s->exhausted;
    }
}

static uint8_t tries_of(const Loader *l) {
    return l->kind == LOADER_ONE_SHOT || l->kind == LOADER_FILE ? 1 : TRIES;
}

Loader loader_new(LoaderKind kind) {
    Loader l = {.kind = (uint8_t) kind, .enabled = {true}};

    l.proven[0] = !loader_is_opaque(&l);
    l.left[0] = kind == LOADER_BLIND ? 0 : tries_of(&l);
    if (boards[kind]) {
        l.stored = boards[kind]->factory;
        follow_board(&l, 0);
    }
    return l;
}

bool loader_is_opaque(const Loader *l) {
    return l->kind == LOADER_FLAGLESS || l->kind == LOADER_BLIND;
}

void loader_read(const Loader *l, int running, BootState *ret) {
    ret->booted = running;
    ret->opaque = loader_is_opaque(l);
    ret->table = boards[l->kind] ? boards[l->kind]->read(l->stored, running) : (BootTable){.first = l->first};
    for (int slot = 0; slot < N_SLOTS && !boards[l->kind]; slot++)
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

static unsigned board_change(Loader *l, int running, const BootChange *change, unsigned steps) {
    Steps all = {.after = {l->stored}};

    boards[l->kind]->change(l->stored, running, change, &all);
    l->stored = all.after[MIN(steps, all.n)];
    follow_board(l, running);
    return all.n;
}

unsigned loader_change_partly(Loader *l, int running, const BootChange *change, unsigned steps) {
    if (boards[l->kind])
        return board_change(l, running, change, steps);
    if (loader_is_opaque(l)) {
        exec_change(l, running, steps > 1 ? change : &(BootChange){.first = change->first});
        return 2;
    }
    for (int slot = 0; slot < N_SLOTS; slot++)
        if (change->marks[slot] != MARK_KEEP)
            set_slot(l, slot, change->marks[slot]);
    if (change->first != SLOT_NONE)
        l->first = (uint8_t) change->first;
    return 1;
}

void loader_change(Loader *l, int running, const BootChange *change) {
    loader_change_partly(l, running, change, STEPS_MAX);
}

bool loader_is_unsettled(const Loader *l, int running) {
    return l->kind == LOADER_TRYBOOT && board_tryboot.read(l->stored, running).unsettled;
}

static bool is_ready(const Loader *l, int slot) {
    return l->enabled[slot] && l->left[slot] > 0;
}

bool loader_prefers(const Loader *l, int slot) {
    if (boards[l->kind])
        return boards[l->kind]->next(l->stored) == slot;
    if (l->kind == LOADER_BLIND)
        return l->left[slot] || (!l->left[!slot] && l->first == slot);
    return is_ready(l, slot) && (l->first == slot || !is_ready(l, !slot));
}

bool loader_may_start(const Loader *l, int slot) {
    if (boards[l->kind])
        return boards[l->kind]->may_start(l->stored, slot);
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

    if (boards[l->kind])
        return boards[l->kind]->boot(&l->stored);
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

void loader_start(Loader *l, int slot) {
    if (!boards[l->kind])
        return;
    if (boards[l->kind]->start)
        boards[l->kind]->start(&l->stored, slot);
    follow_board(l, slot);
}

void loader_power_off(Loader *l) {
    if (boards[l->kind] && boards[l->kind]->power_off)
        boards[l->kind]->power_off(&l->stored);
    else if (l->kind == LOADER_BLIND)
        l->left[0] = l->left[1] = 0;
    else if (l->kind == LOADER_ONE_SHOT && !l->proven[l->first] && l->enabled[!l->first])
        l->left[l->first] = 0;
}
