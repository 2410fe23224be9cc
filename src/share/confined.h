#pragma once

/* The LAN server and mDNS, each in a network child, as the daemon sees them. */

#include "base/config.h"
#include "base/loop.h"
#include "share/offers.h"

typedef struct ConfinedServer ConfinedServer;
typedef struct ConfinedDiscovery ConfinedDiscovery;

/* Takes the socket over, for the first child. Each later one gets a new socket. */
ConfinedServer *confined_server_new(sd_event *event, const Config *config, Offers offers, int listen_fd);
void confined_server_wake(ConfinedServer *s);
/* Has a child replaced that no longer answers. */
void confined_server_ping(ConfinedServer *s);
/* Once the cache is idle, it may be freed. */
void confined_server_stop(ConfinedServer *s);
void confined_server_free(ConfinedServer *s);

ConfinedDiscovery *confined_discovery_new(sd_event *event, const Config *config, uint16_t port, bool ipv6);
void confined_discovery_free(ConfinedDiscovery *d);
/* Adds the peers' base URLs to the list, and pings the child. */
void confined_discovery_add_peers(ConfinedDiscovery *d, char ***list);
