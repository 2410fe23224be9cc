/* boot/barebox.c, and bootchooser with reset_attempts="power-on all-zero". A reboot stands for a cut without the first.
 */
#include "boards.h"

#define AT(s, slot) ((s).slots[slot].barebox)

enum {
    RANK_NONE,
    RANK_SECOND,
    RANK_FIRST
};

static int first_of(Stored s) {
    return AT(s, 1).rank > AT(s, 0).rank;
}

static BootTable barebox_read(Stored s, _unused_ int running) {
    BootTable table = {.first = first_of(s)};

    for (int slot = 0; slot < N_SLOTS; slot++)
        table.slots[slot] = (BootSlot){.enabled = AT(s, slot).rank != RANK_NONE,
                                       .exhausted = AT(s, slot).attempts == 0,
                                       .trial = !AT(s, slot).proven,
                                       .untried = !AT(s, slot).proven && AT(s, slot).attempts == TRIES};
    return table;
}

static Stored changed(Stored s, const BootChange *change) {
    int first = change->first != SLOT_NONE ? change->first : first_of(s);

    for (int slot = 0; slot < N_SLOTS; slot++) {
        SlotMark mark = change->marks[slot];

        if (mark != MARK_KEEP)
            s.slots[slot] = (StoredSlot){.barebox = {.rank = mark != MARK_BAD,
                                                     .proven = mark == MARK_GOOD,
                                                     .attempts = mark == MARK_BAD ? 0 : TRIES}};
        if (AT(s, slot).rank != RANK_NONE)
            AT(s, slot).rank = slot == first ? RANK_FIRST : RANK_SECOND;
    }
    return s;
}

static void barebox_change(Stored s, _unused_ int running, const BootChange *change, Steps *steps) {
    steps_add(steps, changed(s, change));
}

static void locking_change(Stored s, _unused_ int running, const BootChange *change, Steps *steps) {
    s = changed(s, change);
    AT(s, 0).locked = AT(s, 1).locked = AT(s, first_of(s)).proven && AT(s, first_of(s)).attempts > 0;
    steps_add(steps, s);
}

static int barebox_next(Stored s) {
    int first = first_of(s);

    return AT(s, first).attempts > 0 ? first : AT(s, !first).attempts > 0 ? !first : SLOT_NONE;
}

static bool barebox_may_start(Stored s, int slot) {
    return AT(s, slot).rank != RANK_NONE;
}

static void reset_attempts(Stored *s) {
    for (int slot = 0; slot < N_SLOTS; slot++)
        AT(*s, slot).attempts = barebox_may_start(*s, slot) ? TRIES : 0;
}

static int barebox_boot(Stored *s) {
    if (barebox_next(*s) == SLOT_NONE)
        reset_attempts(s);

    int slot = barebox_next(*s) == 1;
    if (!AT(*s, slot).locked)
        AT(*s, slot).attempts--;
    return slot;
}

#define BAREBOX(change_)                                                                                               \
    {                                                                                                                  \
        .factory = {{{.barebox = {.rank = RANK_FIRST, .proven = true, .attempts = TRIES}}}}, .read = barebox_read,     \
        .change = (change_), .next = barebox_next, .may_start = barebox_may_start, .boot = barebox_boot,               \
        .power_off = reset_attempts,                                                                                   \
    }

const Board board_barebox = BAREBOX(barebox_change), board_barebox_locking = BAREBOX(locking_change);
