#pragma once

/* The state directory: its files, the room that they keep for themselves, and whether they last. */

#include "base/config.h"
#include "slots/state.h"

/* The caller frees the path. */
char *directory_path(const Config *config, const char *name);

/* Fails with the cause if what is written there is gone after a reboot. */
int directory_check_lasting(const Config *config, Error *error);
/* The same for any other place. */
int path_check_lasting(const Config *config, const char *wanted, Error *error);

/* Without writing: fails with the cause and its cure unless the directory can keep a record for both slots. */
int directory_check(const Config *config, Error *error);

/* A missing or corrupt file gives an empty state. If the file cannot be read, this fails and leaves *state alone. */
int directory_load(const Config *config, State *state, Error *error);
/* Needs no free space once it has succeeded in this directory. */
int directory_save(const Config *config, const State *state, Error *error);
/* Whether the room is in place. */
bool directory_has_room(const Config *config);

/* The marker that asks a slot's first boot to wipe the user's data. */
int directory_request_powerwash(const Config *config, int slot, Error *error);
int directory_withdraw_powerwash(const Config *config, Error *error);
