#pragma once

/* Finds out from a real network child what it can reach. */

#include "base/config.h"
#include "net/message.h"

typedef struct NetProbe {
    char **readable;  /* of the paths that were asked about */
    Error unfiltered; /* if its code is set, why there is no system-call filter */
} NetProbe;

int net_probe(const Config *config, char *const *paths, NetProbe *ret, Error *error);
void net_probe_done(NetProbe *p);
/* What a child must be able to read, to do as well as root. */
char **net_probe_needed_files(const Config *config);

/* The child's side. */
int net_probe_run(Message *setup, const Error *unfiltered, Error *error);
