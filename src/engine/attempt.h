#pragma once

/* One accepted request: its plan, and what its actions work with. */

#include <systemd/sd-bus.h>

#include "engine/checkpointer.h"
#include "engine/ledger.h"
#include "engine/meter.h"
#include "engine/readback.h"
#include "share/sharing.h"

typedef struct Attempt {
    sd_event *event;
    const Config *config;
    Ledger *ledger;
    Sharing *sharing; /* or NULL */
    sd_bus *bus;      /* or NULL */

    Plan *plan;
    Gate gate;
    Pool *workers;
    unsigned n_workers;
    Readback *readback;
    Checkpointer *checkpointer;
    CacheEntry *offers[PAYLOADS_MAX];

    /* Called when the read-back has caught up or the ledger has changed. */
    Callback on_change;
    void *userdata;

    _Atomic uint64_t bytes_written;
    uint64_t bytes_to_write;
    uint64_t heal_received, heal_size;
    const char *partition;

    Metrics usage; /* not yet in the ledger */
    Status status;
    uint64_t status_usec;
    bool begun;   /* the record is about this attempt */
    bool discard; /* the slot is not what the checkpoint says */

} Attempt;

/* Sets up the rest of an attempt whose first members and plan are filled in. */
void attempt_init(Attempt *a);
/* No action may be running, and the read-back must be idle. */
void attempt_free(Attempt *a);

/* Counts the time so far for the status that it was in. */
void attempt_set_status(Attempt *a, Status status);
/* Returns the usage since the last call. */
Metrics attempt_take_usage(Attempt *a);

/* Once the plan has its targets and the record is about it. */
void attempt_begin(Attempt *a);
