/* boot/efi.c and the UEFI boot manager, from the time when our variable is there. */
#include "boards.h"
#include "boot/one-try.h"

#define AT(s, slot) ((s).slots[slot].efi)

/* In BootOrder. */
enum {
    PLACE_NONE,
    PLACE_SECOND,
    PLACE_FIRST
};

static BootSlot slot_read(Stored s, int running, int slot) {
    bool listed = AT(s, slot).place != PLACE_NONE, next = AT(s, slot).next;

    if (AT(s, slot).noted == SLOT_GOOD && listed)
        return (BootSlot){.enabled = true};
    if (slot == running ? AT(s, slot).noted == SLOT_BAD && AT(s, slot).this_boot
                        : AT(s, slot).noted != SLOT_TRIAL && !next)
        return (BootSlot){0};
    return (BootSlot){.enabled = true, .trial = true, .untried = next, .exhausted = !next && !listed};
}

static int efi_next(Stored s) {
    if (AT(s, 0).next || AT(s, 1).next)
        return AT(s, 1).next;
    return AT(s, 0).place == PLACE_FIRST ? 0 : AT(s, 1).place == PLACE_FIRST ? 1 : SLOT_NONE;
}

static BootTable efi_read(Stored s, int running) {
    BootTable table = {.slots = {slot_read(s, running, 0), slot_read(s, running, 1)}, .first = efi_next(s) == 1};

    if (!AT(s, 0).next && !AT(s, 1).next && table.slots[running].trial &&
        (AT(s, running).place == PLACE_NONE || AT(s, running).noted == SLOT_BAD || AT(s, running).noted_first))
        table.first = running;
    return table;
}

static void write_notes(Stored *s, const BootTable *t, int running, Steps *steps) {
    for (int slot = 0; slot < N_SLOTS; slot++) {
        AT(*s, slot).noted = !t->slots[slot].enabled ? SLOT_BAD : t->slots[slot].trial ? SLOT_TRIAL : SLOT_GOOD;
        AT(*s, slot).noted_first = slot == t->first;
        AT(*s, slot).this_boot = slot == running && !t->slots[slot].enabled;
    }
    steps_add(steps, *s);
}

static void write_next(Stored *s, int slot, Steps *steps) {
    AT(*s, 0).next = slot == 0;
    AT(*s, 1).next = slot == 1;
    steps_add(steps, *s);
}

static void write_order(Stored *s, const OneTry *plan, Steps *steps) {
    unsigned place = PLACE_FIRST;

    for (int turn = 0; turn < N_SLOTS; turn++) {
        int slot = plan->table.first ^ turn;
        AT(*s, slot).place = plan->ready[slot] && slot != plan->once ? place-- & 3 : PLACE_NONE;
    }
    steps_add(steps, *s);
}

static void efi_change(Stored s, int running, const BootChange *change, Steps *steps) {
    const BootTable now = efi_read(s, running);
    const OneTry plan = one_try_plan(&now, change);
    int first = plan.table.first;

    if (AT(s, running).next && plan.once != running)
        write_next(&s, SLOT_NONE, steps);
    if (plan.once != SLOT_NONE && AT(s, !first).place == PLACE_SECOND && !plan.table.slots[!first].trial) {
        AT(s, !first).place = PLACE_FIRST;
        AT(s, first).place = PLACE_SECOND;
        steps_add(steps, s);
    }
    if (plan.table.slots[first].trial && now.slots[first].enabled && AT(s, first).place != PLACE_NONE)
        write_notes(&s, &plan.table, running, steps);
    if (plan.once != SLOT_NONE)
        write_next(&s, plan.once, steps);
    for (int slot = 0; slot < N_SLOTS; slot++)
        if (plan.ready[slot] && slot != plan.once && AT(s, slot).place == PLACE_NONE && AT(s, slot).noted != SLOT_TRIAL)
            write_notes(&s, &plan.table, running, steps);
    write_order(&s, &plan, steps);
    write_notes(&s, &plan.table, running, steps);
    write_next(&s, plan.once, steps);
}

static bool efi_may_start(Stored s, int slot) {
    return AT(s, slot).next || AT(s, slot).place != PLACE_NONE;
}

static int efi_boot(Stored *s) {
    int slot = efi_next(*s) == 1;

    AT(*s, slot).next = false;
    return slot;
}

static void efi_start(Stored *s, _unused_ int slot) {
    AT(*s, 0).this_boot = AT(*s, 1).this_boot = false;
}

const Board board_efi = {
    .factory = {{{.efi = {.place = PLACE_FIRST, .noted = SLOT_GOOD, .noted_first = true}}}},
    .read = efi_read,
    .change = efi_change,
    .next = efi_next,
    .may_start = efi_may_start,
    .boot = efi_boot,
    .start = efi_start,
};
