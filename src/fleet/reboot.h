#pragma once

/* Whether the reboot policy lets a device reboot by itself just now. */

#include <systemd/sd-bus.h>

#include "base/config.h"

/* Sets *ret to what has to be waited for, as words that follow "waits for", or to NULL. The words stay the same for
 * as long as the obstacle does. The caller frees them. logind is asked on the bus. */
int reboot_find_obstacle(const Config *config, sd_bus *bus, char **ret, Error *error);
