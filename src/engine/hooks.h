#pragma once

/* Asks the programs in Hooks= whether an update may go on: one after another, until one does not say go. */

#include "base/config.h"
#include "base/pool.h"
#include "engine/hold.h"

typedef struct Hooks Hooks;

typedef struct Question {
    HookStage stage;
    const char *version; /* of the update, or NULL */
    uint64_t size;       /* of its payloads */
    int slot;
    bool unattended;

    /* A hook is taking its time, or with HOOK_GO no longer is. */
    void (*on_pending)(void *userdata, const Hold *hold);
    /* Called once, from the loop, and may free the hooks. hold is NULL after hooks_cancel(). */
    void (*on_answer)(void *userdata, const Hold *hold);
    void *userdata;
} Question;

/* The folder is read on the pool. The question is copied. */
Hooks *hooks_ask(sd_event *event, const Config *config, Pool *pool, const Question *question);
/* Ends the hook that is running. An answer goes stale, so on resuming all are asked again. */
void hooks_suspend(Hooks *h, bool suspended);
void hooks_cancel(Hooks *h);
/* Whether there was any hook to ask. */
bool hooks_exist(const Hooks *h);
/* Only after the answer. */
void hooks_free(Hooks *h);
