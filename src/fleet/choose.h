#pragma once

/* Chooses among the files of an order by their signed metadata. Their names, and what the server says of them, play no
 * part. */

#include "fleet/server.h"

/* Everything is owned. */
typedef struct Choice {
    char *build, *version; /* the release, as the record names it */
    Sources sources;
} Choice;

/* Takes the first full payload that is for this device, and the smallest delta that fits the running
 * slot. A file that cannot be had just now fails the choice, so that a passing fault never costs a full download. */
int choose(const Server *server, Engine *engine, char *const *urls, Choice *ret, Error *error);
void choice_done(Choice *c);

/* Whether the same request may fare better in a later round. */
bool error_may_pass(const Error *error);
