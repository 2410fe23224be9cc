#pragma once

/* One accepted request: its plan, and what its actions work with. */

#include <systemd/sd-bus.h>

#include "engine/checkpointer.h"
#include "engine/hold.h"
#include "engine/meter.h"
#include "share/sharing.h"
#include "slots/slots.h"

typedef struct Attempt {
    sd_event *event;
    const Config *config;
    Slots *slots;
    Sharing *sharing; /* or NULL */
    sd_bus *bus;      /* or NULL */
    bool asks_hooks;

    Plan *plan;
    Gate gate;
    FetchControl fetching;
    Pool *workers;
    unsigned n_workers;
    Checkpointer *checkpointer; /* set once the record is about this attempt */
    CacheEntry *offers[PAYLOADS_MAX];

    _Atomic uint64_t bytes_written;
    uint64_t bytes_to_write;
    uint64_t heal_received, heal_size;
    const char *partition;

    Metrics usage; /* not yet in the state */
    Status status;
    uint64_t status_usec;
    Hold hold;
    bool ran_postinstall;
    bool discard; /* the slot is not what the checkpoint says */
} Attempt;

/* Sets up the rest of an attempt whose first members and plan are filled in. */
void attempt_init(Attempt *a);
/* No action may be running. */
void attempt_free(Attempt *a);

/* Counts the time so far for the status that it was in. */
void attempt_set_status(Attempt *a, Status status);

/* Once the plan has its targets and the record is about it. */
void attempt_begin(Attempt *a);
