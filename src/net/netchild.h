#pragma once

/* A network child, as its parent sees it from the loop. Nothing that it sends is trusted: whatever is wrong with it,
 * it is killed, and its owner gets an error. */

#include "base/config.h"
#include "base/loop.h"
#include "net/message.h"

/* What any time-out adds for the child's start, and for a busy machine. */
#define NETCHILD_GRACE_USEC (5 * USEC_PER_SEC)

typedef struct NetChild NetChild;

typedef struct NetChildSpec {
    const Config *config;
    NetRole role;
    int pass_fd; /* if above 0 */

    /* Returns false for a message that is malformed or out of turn. It must not free the child. */
    bool (*on_message)(void *userdata, Message *m);
    /* Called once, from the loop, when the child is gone. It may free the child. */
    void (*on_end)(void *userdata, const Error *error);
    void *userdata;
} NetChildSpec;

/* If it cannot start, on_end says so. */
NetChild *netchild_new(sd_event *event, const NetChildSpec *spec, const Buffer *setup);
/* Kills it. Takes NULL. */
void netchild_free(NetChild *c);

/* Never blocks. body may be NULL. */
void netchild_send(NetChild *c, MessageType type, const Buffer *body);
/* The child counts as silent unless this is called again within that time. 0 lifts the limit. */
void netchild_expect(NetChild *c, uint64_t usec);
/* Ends it with this error. No more messages come. */
void netchild_fail(NetChild *c, const Error *error);
