#pragma once

/* Runs numbered tasks on several threads. */

#include "base/error.h"

/* How the work of a command is spread over threads and shown. */
typedef struct Workers {
    unsigned threads;
    /* May be NULL. Called from any thread, but from one at a time. */
    void (*report)(void *userdata, const char *label, double fraction);
    void *userdata;
} Workers;

typedef int (*Task)(void *userdata, size_t index, Error *error);

/* Runs the task for each index below n, starting them in order, and waits. After a failure no more are started,
 * and the error is that of the lowest index. A NULL label reports no progress. */
int workers_run(const Workers *w, const char *label, size_t n, Task task, void *userdata, Error *error);
