/* boot/tryboot.c and the Raspberry Pi's firmware. Both slots have the flag, and the one that is not home the rest. */
#include "boards.h"

#define AT(s, slot) ((s).slots[slot].tryboot)

/* When a slot gave itself up. */
enum {
    LEFT_NEVER,
    LEFT_THIS_BOOT,
    LEFT_EARLIER
};

static int other_of(Stored s) {
    return AT(s, 0).home;
}

/* By the line under [tryboot]. */
static bool is_named(Stored s, int slot) {
    return AT(s, slot).state != SLOT_BAD || AT(s, slot).left != LEFT_NEVER;
}

static Stored with_flag(Stored s, bool flag) {
    AT(s, 0).flag = AT(s, 1).flag = flag;
    return s;
}

static Stored as_read(Stored s, int running) {
    if (AT(s, running).left == LEFT_EARLIER)
        s.slots[running] = (StoredSlot){.tryboot = {.state = SLOT_TRIAL, .trying = true, .flag = AT(s, running).flag}};
    return s;
}

static bool has_lapsed(Stored s) {
    return AT(s, other_of(s)).trying && !AT(s, 0).flag && AT(s, other_of(s)).retries > 0;
}

static BootTable tryboot_read(Stored s, int running) {
    s = as_read(s, running);

    int other = other_of(s);
    bool trying = AT(s, other).trying, flag = AT(s, other).flag;
    BootTable table = {.first = trying ? other : !other,
                       .set_this_boot = trying && flag,
                       .unsettled = has_lapsed(s) || (flag && !trying)};

    for (int slot = 0; slot < N_SLOTS; slot++)
        table.slots[slot] = (BootSlot){.enabled = AT(s, slot).state != SLOT_BAD,
                                       .exhausted = AT(s, slot).trying && !flag,
                                       .trial = AT(s, slot).state != SLOT_GOOD,
                                       .untried = AT(s, slot).trying && flag};
    return table;
}

static Stored settled(Stored s, int running) {
    int other = other_of(s);

    if (has_lapsed(s)) {
        AT(s, other).retries = 0;
        return with_flag(s, running != other);
    }
    return with_flag(s, AT(s, other).flag && AT(s, other).trying);
}

static Stored applied(Stored s, int running, const BootChange *change) {
    int other = other_of(s), first = change->first != SLOT_NONE ? change->first : AT(s, other).trying ? other : !other;

    if (AT(s, other).trying && !AT(s, other).flag && first != other && running != other)
        AT(s, other).state = SLOT_BAD;
    for (int slot = 0; slot < N_SLOTS; slot++)
        if (change->marks[slot] != MARK_KEEP)
            AT(s, slot).state = slot_state_after(change->marks[slot]) & 3;
    if (AT(s, first).state == SLOT_BAD)
        first = !first;

    bool trying = AT(s, first).state == SLOT_TRIAL && AT(s, !first).state != SLOT_BAD;
    if (trying && AT(s, first).trying && change->marks[first] != MARK_TRIAL)
        return s;
    s.slots[first] =
        (StoredSlot){.tryboot = {.state = AT(s, first).state, .home = !trying, .trying = trying, .retries = trying}};
    s.slots[!first] = (StoredSlot){.tryboot = {.state = AT(s, !first).state, .home = trying}};
    return with_flag(s, trying);
}

static void tryboot_change(Stored old, int running, const BootChange *change, Steps *steps) {
    Stored s = as_read(old, running);

    s = boot_change_is_empty(change) ? settled(s, running) : applied(s, running, change);
    for (int slot = 0; slot < N_SLOTS; slot++)
        AT(s, slot).left = AT(s, slot).state == SLOT_BAD && slot == running ? LEFT_THIS_BOOT : LEFT_NEVER;
    if (AT(s, 0).flag && !is_named(old, other_of(old)))
        steps_add(steps, old = with_flag(old, true));
    steps_add(steps, with_flag(s, AT(old, 0).flag));
    steps_add(steps, s);
}

static int tryboot_next(Stored s) {
    int other = other_of(s);

    return AT(s, other).flag && is_named(s, other) ? other : !other;
}

static int tryboot_boot(Stored *s) {
    return tryboot_next(*s);
}

static void tryboot_power_off(Stored *s) {
    *s = with_flag(*s, false);
}

static void tryboot_start(Stored *s, _unused_ int slot) {
    tryboot_power_off(s);
    if (AT(*s, other_of(*s)).left == LEFT_THIS_BOOT)
        AT(*s, other_of(*s)).left = LEFT_EARLIER;
}

const Board board_tryboot = {
    .factory = {{{.tryboot = {.state = SLOT_GOOD, .home = true}}}},
    .read = tryboot_read,
    .change = tryboot_change,
    .next = tryboot_next,
    .may_start = is_named,
    .boot = tryboot_boot,
    .start = tryboot_start,
    .power_off = tryboot_power_off,
};
