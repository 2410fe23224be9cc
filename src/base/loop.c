#include "base/loop.h"

#include <signal.h>
#include <stdlib.h>
#include <time.h>

#include "base/log.h"

void loop_check(int result) {
    if (result < 0) {
        log_error("The event loop failed: %s.", strerror(-result));
        abort();
    }
}

void timer_init(Timer *t, sd_event *event, Callback callback, void *userdata) {
    *t = (Timer){.event = event, .callback = callback, .userdata = userdata};
}

static int timer_on_defer(_unused_ sd_event_source *source, void *userdata) {
    Timer *t = userdata;

    timer_stop(t);
    t->callback(t->userdata);
    return 0;
}

static int timer_on_time(sd_event_source *source, _unused_ uint64_t usec, void *userdata) {
    return timer_on_defer(source, userdata);
}

void timer_arm(Timer *t, uint64_t delay_usec) {
    timer_stop(t);
    if (delay_usec == 0)
        loop_check(sd_event_add_defer(t->event, &t->source, timer_on_defer, t));
    else
        loop_check(sd_event_add_time(t->event, &t->source, CLOCK_MONOTONIC,
                                     now_usec() + MIN(delay_usec, UINT64_MAX / 2), USEC_PER_MSEC, timer_on_time, t));
}

bool timer_is_armed(const Timer *t) {
    return t->source;
}

void timer_stop(Timer *t) {
    t->source = sd_event_source_disable_unref(t->source);
}

void loop_on_termination(sd_event *event, sd_event_signal_handler_t handler, void *userdata) {
    sigset_t mask;

    sigemptyset(&mask);
    sigaddset(&mask, SIGINT);
    sigaddset(&mask, SIGTERM);
    sigprocmask(SIG_BLOCK, &mask, NULL);
    signal(SIGPIPE, SIG_IGN);
    loop_check(sd_event_add_signal(event, NULL, SIGINT, handler, userdata));
    loop_check(sd_event_add_signal(event, NULL, SIGTERM, handler, userdata));
}
