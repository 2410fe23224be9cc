#pragma once

/* Chooses between a package's program and one of ours. */

#include "base/memory.h"

/* Why a package's program is not for this system, as a clause, or NULL if it is. */
const char *executable_why_foreign(const Buffer *program);
/* The path of one of our programs, which lie side by side. The caller frees it. */
char *executable_sibling(const char *name);
