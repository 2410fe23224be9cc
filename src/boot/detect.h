#pragma once

#include "boot/backend.h"

/* Returns the running slot, or SLOT_NONE with the reason in *doubt. The back end may be NULL. */
int detect_running_slot(const BootContext *c, const BootBackend *backend, Error *doubt);

/* The words of a kernel command line, without their quotes. */
char **command_line_split(const char *text);
/* Fails if the command line, which that file holds for the slot, names the other one. */
int command_line_check_slot(const BootContext *c, const char *text, int slot, const char *path, Error *error);
/* The running kernel's. */
char **command_line_read(void);
