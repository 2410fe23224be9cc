#pragma once

/* The time. */

#include "base/macro.h"

/* 2025-01-01: a wall clock that says less was never set. */
#define CLOCK_PLAUSIBLE 1735689600

uint64_t now_usec(void);
