#pragma once

/* LAN sharing as the engine sees it: the cache, its server and the list of peers. */

#include "share/cache.h"

/* A peer serves GET SHARING_PATH<id in hex>. A request may carry the asking device's ticket. */
#define SHARING_PATH "/payload/"
#define SHARING_TICKET_HEADER "Update-Engine-Ticket"

typedef struct Sharing Sharing;

/* NULL when it is switched off. A part that cannot start is a warning: updates do not depend on it. */
Sharing *sharing_new(sd_event *event, const Config *config, Callback changed, void *userdata);
/* Stops serving, and runs the loop until the cache is idle. Takes NULL. */
void sharing_free(Sharing *s);

/* NULL when this device cannot serve. */
Cache *sharing_cache(Sharing *s);
bool sharing_has_offers(const Sharing *s);
/* The base URLs of the configured peers, then of the discovered ones. The caller frees the list. */
char **sharing_peers(const Sharing *s);
/* How much longer a daemon that just started should give mDNS before it relies on sharing_peers(). */
uint64_t sharing_discovery_delay(const Sharing *s);
