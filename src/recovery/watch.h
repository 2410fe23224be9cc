#pragma once

/* Runs the program that installs a package, and keeps an eye on it, the package and the temperature. */

#include "base/child.h"
#include "base/loop.h"
#include "recovery/record.h"
#include "recovery/status.h"
#include "recovery/verified.h"

typedef struct Watch {
    VerifiedFile file;
    StatusReader status;
    InstallRecord record;
    Buffer output; /* the end of what the programs printed */
    int output_level;
    char **secrets; /* to be hidden in it */

    sd_event *event;
    Timer progress_timer, temperature_timer;
    Child *child;
    ChildResult result;
    bool interrupted;
} Watch;

/* Takes over SIGINT, SIGTERM and SIGIO. */
void watch_init(Watch *w, const char *package_path);
void watch_done(Watch *w);
/* The program has the status pipe as descriptor 3 and w->file as 4. Afterwards w->status tells what it asked for. */
int watch_run(Watch *w, char *const *argv, Error *error);
