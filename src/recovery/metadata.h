#pragma once

/* Compares a package's metadata with the device. */

#include "recovery/property-list.h"

/* Checks that a package is for this device and for the build that it runs. What the metadata omits is not checked. */
int package_metadata_check(const PropertyList *metadata, const PropertyList *device, bool allow_downgrade,
                           Error *error);
