#pragma once

/* What a change comes to for a bootloader that has no counters: it can try one slot once, and then boots the other. */

#include "boot/state.h"

typedef struct OneTry {
    BootTable table;     /* after the change */
    bool ready[N_SLOTS]; /* to be booted, now or as the fallback */
    /* The slot that gets the try, or SLOT_NONE. One with nothing to fall back on is not counted. */
    int once;
} OneTry;

OneTry one_try_plan(const BootTable *now, const BootChange *change);
