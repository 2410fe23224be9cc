#pragma once

/* What a bootloader has stored about the two slots, what follows from it, and a change to it. No I/O. */

#include "base/config.h"

typedef struct BootSlot {
    bool enabled;   /* not marked bad */
    bool exhausted; /* passed over for want of tries, which says nothing against the running slot */
    bool trial;     /* not marked good since it was last put first */
    bool untried;
} BootSlot;

typedef struct BootTable {
    BootSlot slots[N_SLOTS];
    int first; /* considered first, bootable or not */
    /* For a bootloader that counts nothing, and forgets a switch at each boot. */
    bool set_this_boot; /* the slot that is first was put there since the last boot */
    bool unsettled;     /* an empty change is due, which counts that boot and may renew the switch */
} BootTable;

typedef enum SlotState {
    SLOT_BAD, /* will not be booted */
    SLOT_TRIAL,
    SLOT_GOOD,
} SlotState;

typedef struct BootState {
    int booted;  /* SLOT_NONE when unsure */
    Error doubt; /* and why */
    char boot_id[64];
    BootTable table;
    /* It tells only good from bad. A slot on trial may read as either, and a switch may not show before the reboot. */
    bool opaque;

    /* From boot_state_derive(). */
    int active; /* what the next boot starts, provided that a healthy running slot gets marked good; or SLOT_NONE */
    SlotState slots[N_SLOTS];
    /* The slot is first in order with none of its tries spent. If another one runs, the bootloader ignored it. */
    bool untried[N_SLOTS];
} BootState;

typedef enum SlotMark {
    MARK_KEEP,
    MARK_BAD,   /* not booted again, even as a last resort */
    MARK_TRIAL, /* with all its tries */
    MARK_GOOD,
} SlotMark;

typedef struct BootChange {
    SlotMark marks[N_SLOTS];
    int first; /* SLOT_NONE keeps the order */
} BootChange;

void boot_state_derive(BootState *state);
bool boot_change_is_empty(const BootChange *change);
/* For any mark but MARK_KEEP. */
SlotState slot_state_after(SlotMark mark);
const char *slot_state_name(SlotState state);
