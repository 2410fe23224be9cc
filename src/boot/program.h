#pragma once

/* Runs the program behind a back end and waits for it, no longer than Timeout= of [Boot]. */

#include "base/config.h"

/* The first 64 KiB of each. */
typedef struct ProgramOutput {
    char *out, *err;
} ProgramOutput;

/* Fails unless it exits with 0. The error names it by its path and first argument, and has its standard error. */
int program_run(const Config *config, char *const *argv, ProgramOutput *ret, Error *error);
void program_output_done(ProgramOutput *o);
/* What may go into a message. The caller frees it. */
char *program_show(const Config *config, const char *output);
