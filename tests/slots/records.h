#pragma once

/* Numbers each distinct record, as it comes back from the state file, so that a world is small and can be hashed. */

#include "slots/record.h"

/* Releases are numbered from 1. The last is never walked: it is the good one that comes once the faults stop. */
#define N_RELEASES 3
/* The machine treats all releases alike, so it is enough to watch one for being installed again. */
#define WATCHED_RELEASE 2
#define BOOT_NOW "now"

typedef uint32_t RecordId; /* 0 is none */

typedef enum Variant {
    VARIANT_REBOOTED,
    VARIANT_MIRRORED,
    VARIANT_BARE, /* without what can only add refusals: rejections, the slots' builds, the previous version */
    VARIANT_BARE_BUT_WATCHED,
    N_VARIANTS,
} Variant;

Release release_numbered(unsigned number);
RecordId record_intern(const Record *r);
/* Valid until the next call of the other functions. */
const Record *record_get(RecordId id);
RecordId record_variant(RecordId id, Variant variant);
void record_print(RecordId id);
