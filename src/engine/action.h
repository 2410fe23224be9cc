#pragma once

/* One step of an attempt. The processor suspends and cancels the attempt's gate itself, so an action that only
 * runs jobs needs no more than start. */

#include "engine/attempt.h"

typedef struct Action Action;

typedef struct ActionType {
    size_t size; /* of the action's own structure, which starts with an Action and is zeroed */
    Status status;
    void (*start)(Action *action);

    /* The rest may be NULL. */
    void (*suspend)(Action *action);
    void (*resume)(Action *action);
    /* Hurries the action to its completion, once nothing of it is left running. */
    void (*terminate)(Action *action);
    /* The summary of the slots has changed. */
    void (*changed)(Action *action);
    void (*progress)(const Action *action, Progress *ret);
    void (*done)(Action *action);
} ActionType;

struct Action {
    const ActionType *type;
    Attempt *attempt;
    struct Processor *processor;
    bool suspended, terminated;
};

/* Exactly once. The processor goes on from the loop, so this is safe from anywhere, start included.
 * It has the signature of a JobDone, for an action's last job. */
void action_complete(void *action, const Error *error);

/* The progress hook of the actions that write operations or copies, which share one figure. */
void action_write_progress(const Action *action, Progress *ret);

/* The same for computing verity data and reading back. */
void action_verify_progress(const Action *action, Progress *ret, uint64_t bytes_read);

extern const ActionType action_plan, action_ask_first, action_begin, action_download, action_heal, action_copy,
    action_verity, action_verify, action_postinstall, action_settle, action_ask_last, action_switch, action_await,
    action_merge, action_cleanup;
