#pragma once

/* Whose signatures count: plain keys, and keys that an authority vouches for. */

#include "base/config.h"
#include "payload/authorities.h"

/* The year 2000. An earlier build time is a date such as 20300101, or a placeholder. */
#define BUILD_TIME_PLAUSIBLE UINT64_C(946684800)

typedef struct Trust {
    Keyring keyring;
    Authorities authorities;
    Error keys_fault, authorities_fault; /* why a part is empty, if it is configured */
} Trust;

/* Fails only if nobody is left to trust, so that a payload signed in the other way can mend the device. */
int trust_load(Trust *t, const Config *config, Error *error);
void trust_done(Trust *t);

bool trust_is_empty(const Trust *t);
/* Fixes the time by which certificates expire. trust_load() does it, so that one update is judged by one time. */
void trust_set_time(Trust *t, uint64_t build_time, bool use_clock);
