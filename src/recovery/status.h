#pragma once

/* The receiving end of the status pipe. */

#include "base/memory.h"
#include "base/progress-bar.h"

typedef struct StatusReader {
    ProgressBar bar;
    /* The bar is filled segment by segment, by set_progress or by the clock. */
    double segment_start, segment_size, position;
    uint64_t segment_opened_usec, segment_usec;

    bool wipe_cache, retry, reboot_allowed;
    char *last_message;
    Buffer log; /* the "log" lines */
} StatusReader;

void status_reader_init(StatusReader *s);
void status_reader_done(StatusReader *s);
/* Forgets all but the log, for another attempt. */
void status_reader_restart(StatusReader *s);
void status_reader_feed(StatusReader *s, char *line);
/* Redraws the bar. Returns true while the clock moves it. */
bool status_reader_tick(StatusReader *s);
void status_reader_finish(StatusReader *s, bool success);
