#pragma once

/* The name that a device goes by in a fleet. */

#include <systemd/sd-id128.h>

#include "base/config.h"

/* An ID that outlives reboots and updates, even where the machine ID does not, and that tells nothing of the machine
 * ID. The first call derives it from the machine ID, if there is one, and keeps it in the state directory. */
int identity_get(const Config *config, sd_id128_t *ret, Error *error);
/* The configured Id=, unless it is NULL, else that ID as 32 hex digits. The caller frees *ret. */
int identity_name(const Config *config, const char *configured, char **ret, Error *error);
