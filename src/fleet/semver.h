#pragma once

/* Semantic Versioning 2.0.0, which Nebraska demands of a device's version. */

#include <stdbool.h>

bool semver_is_valid(const char *version);
