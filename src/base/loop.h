#pragma once

/* Timers and signals, on sd-event. */

#include <systemd/sd-event.h>

#include "base/clock.h"

typedef void (*Callback)(void *userdata);

/* For sd-event calls that fail only when memory or descriptors have run out. */
void loop_check(int result);

/* A one-shot timer that wakes nothing while it is not armed. It may be armed again or freed from its callback. */
typedef struct Timer {
    sd_event *event;
    sd_event_source *source;
    Callback callback;
    void *userdata;
} Timer;

void timer_init(Timer *t, sd_event *event, Callback callback, void *userdata);
/* A delay of 0 runs the callback from the loop as soon as the caller has returned. */
void timer_arm(Timer *t, uint64_t delay_usec);
bool timer_is_armed(const Timer *t);
void timer_stop(Timer *t);

/* Makes SIGINT and SIGTERM call the handler from the loop. Call it before any thread starts. */
void loop_on_termination(sd_event *event, sd_event_signal_handler_t handler, void *userdata);
