#pragma once

/* Empties /cache, when a package asks for that. */

#include "base/config.h"

#define CACHE_PATH "/cache"

/* The state directory may be in there, as on Android, and is spared. */
int cache_wipe(const Config *config, Error *error);
