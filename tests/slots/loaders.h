#pragma once

/* Models of the kinds of bootloader, each with the back end that reads it. */

#include "boards.h"

typedef enum LoaderKind {
    LOADER_COUNTING, /* the sample scripts, systemd-boot, GPT: only a slot on trial is counted */
    LOADER_RAUC,     /* RAUC's scripts: they know no proven flag, count every boot, and start over when none is left */
    LOADER_FLAGLESS, /* the same behind the exec back end, where we cannot keep a flag either */
    LOADER_ONE_SHOT, /* a slot on trial gets one boot, which a power cut can take from it */
    LOADER_BLIND,    /* one-shot behind exec: the switch does not show, and a slot is bad until it is marked good */
    LOADER_FILE,     /* the file back end as the tests play it; only for replays */
    /* These have a Board. */
    LOADER_BAREBOX,
    LOADER_BAREBOX_LOCKING,
    LOADER_TRYBOOT,
    LOADER_EFI,
    LOADER_EFIBOOTGUARD,
    N_LOADERS,
} LoaderKind;

typedef struct Loader {
    uint8_t kind, first;
    uint8_t enabled[N_SLOTS], proven[N_SLOTS], left[N_SLOTS];
    Stored stored; /* a Board's, of which the above is what the back end reads */
} Loader;

extern const char *const loader_names[N_LOADERS];

/* Slot A is good, and B is bad. */
Loader loader_new(LoaderKind kind);
bool loader_is_opaque(const Loader *l);
void loader_read(const Loader *l, int running, BootState *ret);
void loader_change(Loader *l, int running, const BootChange *change);
/* Makes at most that many of the change's writes, and returns how many it has in all. */
unsigned loader_change_partly(Loader *l, int running, const BootChange *change, unsigned steps);
/* Whether an empty change is due. */
bool loader_is_unsettled(const Loader *l, int running);
/* Picks a slot and spends its try. previous is the one that ran last. */
int loader_boot(Loader *l, int previous);
/* The slot is started, after loader_boot() or from the menu. */
void loader_start(Loader *l, int slot);
/* A power cut before the reboot. */
void loader_power_off(Loader *l);
/* Whether it would start the slot at some point, a last resort included. */
bool loader_may_start(const Loader *l, int slot);
/* Whether it starts the slot next, and not for want of anything better. */
bool loader_prefers(const Loader *l, int slot);
