#pragma once

/* Streams operations from a fetcher into the targets: read, check and apply in parallel, retire in order. */

#include "engine/attempt.h"
#include "engine/steps.h"

typedef struct Performer Performer;

typedef struct PerformerSpec {
    Attempt *attempt;
    Payload *payload;
    Fetcher *fetcher;
    uint64_t data_start; /* in the fetcher's source */
    Step *steps;         /* in the order of their data */
    size_t n_steps;

    /* Advanced as steps retire, and saved by each checkpoint. */
    size_t *next;
    /* False when the steps are only a selection from the payload, which leaves its cursor alone. */
    bool moves_cursor;

    /* Called once nothing is left running, and a checkpoint covers all that was retired. */
    JobDone done;
    void *userdata;
} PerformerSpec;

Performer *performer_new(const PerformerSpec *spec);
/* The attempt's gate must have been cancelled. */
void performer_cancel(Performer *p);
/* Only after done, which may call it. */
void performer_free(Performer *p);
