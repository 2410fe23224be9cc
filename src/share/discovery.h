#pragma once

/* Announces this device by mDNS and keeps a list of the others. */

#include "base/macro.h"

/* Each one that does not answer costs a time-out. */
#define PEERS_MAX 32

typedef struct Discovery Discovery;

/* With a port of 0 it only looks. It waits for an Avahi daemon that is not running yet, or that restarts.
 * changed, unless NULL, is called on another thread when the list may have changed. */
Discovery *discovery_new(uint16_t port, bool ipv6, void (*changed)(Discovery *d));
void discovery_free(Discovery *d);
/* Adds the peers' base URLs to the list. */
void discovery_add_peers(Discovery *d, char ***list);
