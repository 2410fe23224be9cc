#pragma once

/* Threads for whatever may block. */

#include <systemd/sd-event.h>

#include "base/error.h"

/* Runs blocking work on threads and reports back on the loop. Threads start when they are needed.
 * A pool of one thread is a lane: its jobs run and complete in the order they were submitted. */
typedef struct Pool Pool;

/* On a worker thread. */
typedef int (*JobRun)(void *userdata, Error *error);
/* On the loop. error is NULL on success. */
typedef void (*JobDone)(void *userdata, const Error *error);

Pool *pool_new(sd_event *event, unsigned max_threads);
/* Before the first job: its threads yield the processor to the loop and to other pools. */
void pool_set_background(Pool *p);
/* Either callback may be NULL. */
void pool_submit(Pool *p, JobRun run, JobDone done, void *userdata);
/* True once every job's done callback has been entered. */
bool pool_is_idle(const Pool *p);
/* The pool must be idle. May be called from the last done callback. */
void pool_free(Pool *p);
