#pragma once

/* The bootloader's view of the two slots. Every call may block, so the engine makes them on a worker, one at
 * a time. Every change is power-safe and has been read back when the call returns. */

#include "base/config.h"

typedef enum SlotState {
    SLOT_BAD,   /* will not be booted */
    SLOT_TRIAL, /* activated and never marked good */
    SLOT_GOOD,  /* bootable; also a slot on trial, where the bootloader keeps no such distinction */
} SlotState;

typedef struct BootState {
    int booted; /* SLOT_NONE when unsure */
    int active; /* what the next boot starts, provided that a healthy running slot gets marked good; or SLOT_NONE */
    SlotState slots[N_SLOTS];
    /* The slot is first in order with none of its tries spent. If another one runs, the bootloader ignored it. */
    bool untried[N_SLOTS];
    char boot_id[64];
    Error doubt; /* why booted is SLOT_NONE */
} BootState;

const char *slot_state_name(SlotState state);

/* Fills in as much as it can even when it fails: booted and boot_id do not depend on the bootloader's storage. */
int boot_read(const Config *config, BootState *ret, Error *error);
/* The slot is not booted again, even as a last resort, until it is activated. Refused for the running slot. */
int boot_mark_bad(const Config *config, int slot, Error *error);
/* The slot is booted next, on trial, and the other one stays as its fallback. */
int boot_activate(const Config *config, int slot, Error *error);
/* The slot is booted next as a proven one: undoes a switch, or goes back to the previous version. */
int boot_prefer(const Config *config, int slot, Error *error);
/* The running slot works. Does not change which slot is booted next. */
int boot_mark_good(const Config *config, Error *error);
/* The running slot failed: the other one is booted next, and this one not again. */
int boot_give_up(const Config *config, Error *error);

/* Adds a sentence to *warnings for each part of the set-up that would defeat a switch or a rollback. */
void boot_check(const Config *config, char ***warnings);
