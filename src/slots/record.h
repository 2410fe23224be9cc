#pragma once

/* The record: what the engine remembers about the slots. It adds names and reasons to what the bootloader says, and
 * may be stale or missing at any time. Its strings are borrowed, and NULL where unknown. */

#include "base/config.h"
#include "slots/state.h"

#define REJECTED_MAX 16

typedef struct Release {
    const char *build; /* a hash of its images */
    const char *version;
} Release;

typedef enum Phase {
    PHASE_NONE,
    PHASE_WRITING,
    PHASE_STAGED,    /* written and verified, but not switched to */
    PHASE_SWITCHING, /* saved before the bootloader is told of a switch or of its undoing, so either may hold */
    PHASE_SWITCHED,
    PHASE_IGNORED, /* the old slot came up, though the new one is still first */
    PHASE_TRIAL,
    PHASE_SUCCESSFUL,
    PHASE_ROLLED_BACK,
} Phase;

/* The latest update. */
typedef struct Update {
    Phase phase;
    int slot; /* SLOT_NONE in PHASE_NONE */
    Release release;
    const char *previous_version;
    const char *boot_id; /* in which the phase was last confirmed */
} Update;

/* A request to leave a slot for the other, kept until the other has proved itself or failed. */
typedef struct Departure {
    int from; /* or SLOT_NONE */
    const char *boot_id, *reason;
} Departure;

typedef struct Record {
    Update update;
    Departure departure;
    const char *verdict; /* a sentence on why what runs is not what was asked for */
    Release holds[N_SLOTS];
    Release rejected[REJECTED_MAX]; /* oldest first */
    size_t n_rejected;
} Record;

#define RECORD_INIT ((Record){.update.slot = SLOT_NONE, .departure.from = SLOT_NONE})

/* The result is valid until the state changes. */
Record record_load(const State *s);
/* The record must not borrow from this state. */
void record_store(const Record *r, State *s);
