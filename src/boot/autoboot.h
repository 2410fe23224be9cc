#pragma once

/* The text of a Raspberry Pi's autoboot.txt: the two partition numbers, and one comment that is ours. No I/O. */

#include "base/error.h"

#define AUTOBOOT_SIZE_MAX 512u

typedef struct Autoboot {
    uint64_t normal, tryboot; /* the partition for a boot without the flag and with it, or 0 */
    bool a_b;                 /* tryboot_a_b */
    char note[64];            /* our comment, or empty */
} Autoboot;

int autoboot_parse(const char *text, Autoboot *ret, Error *error);
/* A text that was parsed, with these numbers and this note. All other lines are kept. The caller frees it. */
char *autoboot_edit(const char *text, const Autoboot *a);
