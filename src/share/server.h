#pragma once

/* Serves the cache's entries over HTTP, on the loop. A request names an entry and never a file. */

#include "base/loop.h"
#include "share/offers.h"

typedef struct Server Server;

/* Takes over fd, a socket that listens. */
int server_new(sd_event *event, Offers offers, int fd, uint64_t max_streams, Server **ret, Error *error);
/* Lets the responses go on that wait for the cache. */
void server_wake(Server *s);
/* Starts no more reads. Once the cache is idle, the server may be freed. */
void server_stop(Server *s);
void server_free(Server *s);
