#pragma once

/* Keeps a network child running: one that dies, misbehaves or falls silent is replaced. */

#include "net/netchild.h"

/* Returns the descriptor for the next child, and stays its owner. */
typedef int (*KeeperGetFd)(void *userdata, Error *error);

typedef struct Keeper {
    NetChild *child; /* NULL between two */

    NetChildSpec spec;
    KeeperGetFd get_fd;
    Buffer setup;
    Timer restart;
    uint64_t started_usec, delay_usec;
    bool pinged;
} Keeper;

/* Takes setup over. The spec's on_end only hears that a child is gone. get_fd may be NULL. */
void keeper_start(Keeper *k, sd_event *event, const NetChildSpec *spec, KeeperGetFd get_fd, Buffer *setup);
void keeper_stop(Keeper *k);
/* Finds out whether it still answers. Not done by a timer, which would wake an idle device. */
void keeper_ping(Keeper *k);
