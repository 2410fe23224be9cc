#pragma once

/* What the verbs of update-enginectl share. */

#include "fleet/engine.h"
#include "programs/remote/remote.h"

typedef struct Arguments {
    const char *config_path;
    bool session, json, no_follow, wait, force, loop;
    int64_t offset, size;
    char **headers;
    char *const *words; /* after the verb */
    size_t n_words;
} Arguments;

/* Each returns the exit status. The remote is open, but for check. */
int verb_apply(Remote *r, const Arguments *a);
int verb_status(Remote *r, const Arguments *a);
int verb_check(Remote *r, const Arguments *a);
int verb_poll(Remote *r, const Arguments *a);

/* Asks for one update from the sources in a->words. */
int request_apply(Remote *r, const Arguments *a, Error *error);
/* Prints how an attempt ended, and returns the exit status. */
int report_outcome(const Remote *r, int code);
/* Follows the attempt that was just accepted, unless --no-follow was given, and reports. */
int follow_attempt(Remote *r, const Arguments *a);

/* The daemon as a round sees it. The remote must be bound while it is used. */
typedef struct RemoteEngine {
    Engine engine;
    Remote *remote;
} RemoteEngine;

RemoteEngine remote_engine(Remote *r);
