/* boot/efibootguard.c and EFI Boot Guard. Where that goes by the order of the partitions, this takes the slot that the
 * back end does not expect. */
#include "boards.h"
#include "boot/one-try.h"

#define AT(s, slot) ((s).slots[slot].guard)

enum {
    USTATE_OK,
    USTATE_INSTALLED,
    USTATE_TESTING,
    USTATE_FAILED,
    USTATE_UNKNOWN
};

static BootTable guard_read(Stored s, int running) {
    BootTable table = {.first =
                           AT(s, 0).revision == AT(s, 1).revision ? running : AT(s, 1).revision > AT(s, 0).revision};

    for (int slot = 0; slot < N_SLOTS; slot++) {
        unsigned revision = AT(s, slot).revision, ustate = AT(s, slot).ustate;

        if (revision > 0 || ustate == USTATE_FAILED)
            table.slots[slot] = (BootSlot){.enabled = true,
                                           .exhausted = ustate == USTATE_TESTING || revision == 0,
                                           .trial = ustate != USTATE_OK,
                                           .untried = ustate == USTATE_INSTALLED};
    }
    return table;
}

/* Of the revisions, only their order matters, and whether one is 0 or 1. */
static Stored renumbered(Stored s) {
    const Stored old = s;

    for (int slot = 0; slot < N_SLOTS; slot++)
        if (AT(old, slot).revision > 1)
            AT(s, slot).revision =
                AT(old, !slot).revision > 1 && AT(old, slot).revision > AT(old, !slot).revision ? 3 : 2;
    return s;
}

static void guard_change(Stored s, int running, const BootChange *change, Steps *steps) {
    const BootTable now = guard_read(s, running);
    const OneTry plan = one_try_plan(&now, change);
    int first = plan.table.first, start = first;
    Stored new = s;

    for (int slot = 0; slot < N_SLOTS; slot++)
        if (!plan.table.slots[slot].enabled)
            AT(new, slot).revision = AT(new, slot).ustate = 0;
        else if (plan.ready[slot]) {
            AT(new, slot).revision |= AT(s, slot).revision == 0;
            AT(new, slot).ustate = slot == plan.once              ? USTATE_INSTALLED
                                   : plan.table.slots[slot].trial ? USTATE_UNKNOWN
                                                                  : USTATE_OK;
        }
    if (plan.once == first && (!now.slots[!first].enabled || now.slots[!first].exhausted))
        start = !first;
    if (start != first && !plan.table.slots[start].trial)
        AT(new, start).revision = (AT(s, first).revision + 1) & 7;
    if (AT(new, first).revision > 0 && AT(new, first).revision <= AT(new, !first).revision)
        AT(new, first).revision = (AT(new, !first).revision + 1) & 7;

    if (start != first && now.slots[first].enabled && !now.slots[first].trial) {
        AT(s, first).revision = AT(new, first).revision;
        steps_add(steps, renumbered(s));
    }
    s.slots[start] = new.slots[start];
    steps_add(steps, renumbered(s));
    steps_add(steps, renumbered(new));
}

static int highest(Stored s) {
    return AT(s, 0).revision == AT(s, 1).revision ? AT(s, 0).runs : AT(s, 1).revision > AT(s, 0).revision;
}

static int guard_next(Stored s) {
    return AT(s, highest(s)).ustate == USTATE_TESTING ? !highest(s) : highest(s);
}

static bool guard_may_start(Stored s, int slot) {
    return AT(s, slot).revision > 0 || guard_next(s) == slot;
}

static int guard_boot(Stored *s) {
    int slot = guard_next(*s), top = highest(*s);

    if (slot != top) {
        AT(*s, top).revision = 0;
        AT(*s, top).ustate = USTATE_FAILED;
    } else if (AT(*s, slot).ustate == USTATE_INSTALLED)
        AT(*s, slot).ustate = USTATE_TESTING;
    *s = renumbered(*s);
    return slot;
}

static void guard_start(Stored *s, int slot) {
    AT(*s, slot).runs = true;
    AT(*s, !slot).runs = false;
}

const Board board_efibootguard = {
    .factory = {{{.guard = {.revision = 1, .runs = true}}}},
    .read = guard_read,
    .change = guard_change,
    .next = guard_next,
    .may_start = guard_may_start,
    .boot = guard_boot,
    .start = guard_start,
};
