#pragma once

/* Reads and changes the bootloader's state through the configured back end. What to change is decided in slots/.
 * Every call may block, so the engine makes them on a worker, one at a time. */

#include "boot/state.h"

/* Fills in as much as it can even when it fails: booted and boot_id do not depend on the bootloader's storage. */
int boot_read(const Config *config, BootState *ret, Error *error);
/* The change is power-safe, and has been read back when the call returns. */
int boot_change(const Config *config, const BootChange *change, Error *error);
/* For a state that cannot be read: marks the running slot good, and keeps what it safely can of the rest. */
int boot_repair(const Config *config, Error *error);

/* What has to be mounted, or to have appeared, for the calls above. */
char **boot_paths(const Config *config);

/* Without writing: fails if a change could not be written. */
int boot_check_writable(const Config *config, Error *error);
/* Adds a sentence to *warnings for each part of the set-up that would defeat a switch or a rollback. */
void boot_check(const Config *config, char ***warnings);
/* The same for a disk whose GPT, if it has one, changes at a switch. */
void boot_check_gpt(const char *disk, char ***warnings);
