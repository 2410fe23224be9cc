#pragma once

/* Has the engine install one release: from its delta, else from its full payload. */

#include "base/loop.h"
#include "fleet/server.h"

typedef struct Installer {
    Engine *engine;
    const Server *server;
    const char *subject; /* optional: names the release, where the delta's URL may change from round to round */
    bool switch_slot;
    /* Optional: called at each change during an attempt. Returns the now_usec() at which to call it anyway. */
    uint64_t (*watch)(void *userdata);
    void *userdata;

    /* The results. The last attempt's end is in the engine's status. */
    bool downloaded; /* the last attempt got as far as writing */
    bool took_full;  /* it was with the full payload */
    bool undecided;  /* a payload was refused, and the next round tells whether that lasts */
} Installer;

/* Makes at least one attempt. Fails if one was not accepted or could not be followed. */
int installer_run(Installer *i, const Sources *sources, Error *error);
/* Follows an attempt that has begun to its end. */
int installer_follow(Installer *i, Error *error);
