#pragma once

/* Starts the network program afresh, with nothing of ours but what it needs, and ends it. */

#include "base/config.h"
#include "net/protocol.h"

typedef struct NetProcess {
    pid_t pid;
    int orders_fd, messages_fd, log_fd; /* our ends of its standard descriptors; none blocks */
} NetProcess;

/* pass_fd, unless it is negative, becomes its NET_PASSED_FD. */
int net_process_start(const Config *config, NetRole role, int pass_fd, NetProcess *ret, Error *error);
/* Kills it if it still runs, and returns its wait status. The descriptors stay open. */
int net_process_reap(NetProcess *p);
