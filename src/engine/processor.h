#pragma once

/* Drives the actions of an attempt. */

#include "engine/action.h"

/* Runs an attempt's actions one after another, until one fails. */
typedef struct Processor {
    Attempt *attempt;
    const ActionType *const *next;
    Action *action;
    bool suspended, terminated, completed, finished;
    Error error;
    Timer step;

    /* Called after an action has succeeded and before it is freed, and again after the next one has started. */
    Callback on_step;
    JobDone on_finished;
    void *userdata;
} Processor;

/* actions ends with NULL. */
void processor_start(Processor *p, Attempt *attempt, const ActionType *const *actions, Callback on_step,
                     JobDone on_finished, void *userdata);
void processor_suspend(Processor *p, bool suspended);
void processor_terminate(Processor *p);
void processor_notify(Processor *p);
Progress processor_progress(const Processor *p);
