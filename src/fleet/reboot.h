#pragma once

/* Whether the reboot policy lets a device reboot by itself just now. */

#include <systemd/sd-bus.h>

#include "base/config.h"

/* What a reboot has to wait for. */
typedef struct Obstacle {
    char what[512];        /* follows "waits for", and stays the same while the obstacle does; empty if there is none */
    uint64_t seconds_left; /* or 0 if there is no telling */
} Obstacle;

/* logind and the daemon's hooks are asked on the bus. Two failures mean that waiting is of no use: ERROR_DECLINED if a
 * hook says no, and ERROR_NO_UPDATE if the reboot is no longer due. */
int reboot_find_obstacle(const Config *config, sd_bus *bus, Obstacle *ret, Error *error);
