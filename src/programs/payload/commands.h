#pragma once

#include "base/options.h"
#include "base/progress-bar.h"
#include "generate/workers.h"
#include "programs/payload/keys.h"

int command_add_recipients(int argc, char **argv);
int command_create(int argc, char **argv);
int command_extract(int argc, char **argv);
int command_info(int argc, char **argv);
int command_properties(int argc, char **argv);
int command_sign(int argc, char **argv);
int command_verify(int argc, char **argv);

/* All cores, and a progress bar on standard error. */
Workers workers_with_bar(ProgressBar *bar);
/* Handles -j and -q. False for any other option. */
bool parse_workers_option(Workers *w, int option);
/* The one argument that follows the options, or a usage error. */
const char *payload_argument(int argc, char **argv);
