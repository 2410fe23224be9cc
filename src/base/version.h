#pragma once

/* The order of versions, as systemd and the UAPI group's Version Format Specification have it. */

#include <stdbool.h>

/* Whether it starts with a letter or a digit, and has only characters that the specification allows. */
bool version_is_valid(const char *version);
/* For any strings. Below, at or above 0, as a is older than, as old as or newer than b. */
int version_compare(const char *a, const char *b);
