#pragma once

/* Has a new network child do one thing, and blocks until it has. */

#include "net/netchild.h"

typedef struct NetCall {
    const Config *config;
    NetRole role;
    uint64_t timeout_usec; /* without the grace */

    /* These return false for a message that is malformed or out of turn. on_question may be NULL. */
    bool (*on_result)(void *userdata, Message *m);
    bool (*on_question)(void *userdata, NetChild *child, Message *m);
    void *userdata;
} NetCall;

/* Succeeds once on_result has accepted the result. */
int net_call(const NetCall *call, const Buffer *setup, Error *error);
