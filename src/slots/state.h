#pragma once

/* The keys and values of the state file: the record, the checkpoint, the last error and the metrics. A key that this
 * version does not know is kept as it is. */

#include "base/error.h"
#include "base/memory.h"

#define GROUP_UPDATE "update"     /* the record's latest update, and the attempts' notes on it */
#define GROUP_PROGRESS "progress" /* its checkpoint */
#define GROUP_CERTIFICATES "certificate"

typedef struct StateEntry {
    char *key, *value;
} StateEntry;

typedef struct State {
    StateEntry *entries;
    size_t n_entries;
    uint64_t version; /* of the file that it came from, or 0 */
    bool changed;
} State;

/* A key is made of two parts, joined by a dot, so that a group can be removed at once. */
const char *state_get(const State *s, const char *group, const char *name);
uint64_t state_get_number(const State *s, const char *group, const char *name);
bool state_is(const State *s, const char *group, const char *name, const char *value);
/* A NULL value removes the key. */
void state_set(State *s, const char *group, const char *name, const char *value);
void state_set_number(State *s, const char *group, const char *name, uint64_t value);
void state_remove_group(State *s, const char *group);
/* Sets every key of from. */
void state_merge(State *s, const State *from);
void state_done(State *s);

/* Padded to a multiple of room, so that a later state fits into the same blocks. */
void state_format(const State *s, size_t room, Buffer *out);
int state_parse(const void *data, size_t size, State *ret, Error *error);
