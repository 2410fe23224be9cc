#pragma once

/* How the loop suspends and cancels jobs on other threads. */

#include <pthread.h>

#include "base/error.h"

/* Long jobs pass the gate between small steps. */
typedef struct Gate {
    pthread_mutex_t mutex;
    pthread_cond_t changed;
    bool suspended, cancelled;
} Gate;

#define GATE_INIT ((Gate){.mutex = PTHREAD_MUTEX_INITIALIZER, .changed = PTHREAD_COND_INITIALIZER})

void gate_suspend(Gate *g, bool suspended);
void gate_cancel(Gate *g);
/* Waits while suspended. Fails with ERROR_CANCELLED once cancelled. A NULL gate is always open. */
int gate_pass(Gate *g, Error *error);
