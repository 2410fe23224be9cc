#pragma once

/* Fetches a payload's metadata and has it authenticated. */

#include "engine/attempt.h"

/* The payload keeps the fetcher. */
typedef struct Intake {
    Attempt *attempt;
    Payload *payload;
    JobDone done;
    void *userdata;
} Intake;

void intake_start(Intake *i, Attempt *attempt, Payload *payload, JobDone done, void *userdata);
void intake_suspend(Intake *i, bool suspended);
void intake_cancel(Intake *i);
