#pragma once

/* One install of a recovery package, from its signature to its record. */

#include "base/config.h"

/* Verifies and installs a package, with messages and progress on standard output, and records the result. */
int recovery_install(const Config *config, const char *path, Error *error);
