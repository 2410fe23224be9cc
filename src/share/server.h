#pragma once

/* Serves the cache's entries over HTTP, on the loop. A request names an entry and never a file. */

#include "share/cache.h"

typedef struct Server Server;

int server_new(sd_event *event, const Config *config, Cache *cache, Server **ret, Error *error);
uint16_t server_port(const Server *s);
/* Lets the responses go on that wait for the cache. */
void server_wake(Server *s);
/* Starts no more reads. Once the cache is idle, the server may be freed. */
void server_stop(Server *s);
void server_free(Server *s);
