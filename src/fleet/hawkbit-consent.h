#pragma once

/* Asks the hooks whether the device agrees to an action at all, for a server that leaves that to the device. */

#include "base/config.h"
#include "engine/hold.h"

/* Blocks until they have answered. version may be NULL. */
Hold hawkbit_ask_consent(const Config *config, const char *version, uint64_t size, int slot);
