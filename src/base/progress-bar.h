#pragma once

/* Progress on a terminal, or as lines in a log. */

#include <stdio.h>

#include "base/macro.h"

/* A bar on a terminal; elsewhere a plain line for each new label and each tenth. */
typedef struct ProgressBar {
    FILE *stream;
    bool terminal, drawn;
    char label[64];
    int percent;
    uint64_t drawn_usec;
} ProgressBar;

void progress_bar_init(ProgressBar *bar, FILE *stream);
/* detail, such as a rate and the time left, may be NULL. */
void progress_bar_update(ProgressBar *bar, const char *label, double fraction, const char *detail);
/* Leaves the cursor on a fresh line. */
void progress_bar_end(ProgressBar *bar);
