#pragma once

/* Limits on the sizes that a package controls, all well above what real packages have. updater(8) lists them. */

#include "base/macro.h"

#define SCRIPT_SIZE_MAX (16 * MIB)
#define SCRIPT_NESTING_MAX 200
/* What is held in memory at once: a script's value, a patch, its source or its target. */
#define IN_MEMORY_MAX (1 * GIB)
#define TRANSFER_LIST_SIZE_MAX (64 * MIB)
#define PROPERTY_FILE_MAX (1 * MIB)
