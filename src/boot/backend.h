#pragma once

#include "boot/boot.h"

/* booted is the running slot. The checks and the read-back that all back ends share are in boot.c. */
typedef struct BootBackend {
    const char *name;
    /* May set booted and boot_id where the back end knows better than the kernel. */
    int (*read)(const Config *config, BootState *state, Error *error);
    int (*mark_bad)(const Config *config, int slot, Error *error);
    int (*activate)(const Config *config, int slot, Error *error);
    int (*mark_good)(const Config *config, int slot, Error *error);
} BootBackend;

extern const BootBackend boot_backend_file;
