#pragma once

/* What the programs' command lines have in common. */

#include <getopt.h>

#include "base/macro.h"

/* For the options that every program has. A program's own long options are numbered from OPTION_FIRST. */
enum {
    OPTION_HELP = 'h',
    OPTION_VERSION = 0x100,
    OPTION_FIRST,
};

#define OPTIONS_END                                                                                                    \
    {"help", no_argument, NULL, OPTION_HELP}, {"version", no_argument, NULL, OPTION_VERSION}, {                        \
        0                                                                                                              \
    }
#define EXIT_USAGE 2

/* getopt_long(), with a warning when a later value of an option replaces an earlier one. lists has the options that
 * keep every value and ends with 0, or is NULL. */
int options_next(int argc, char **argv, const char *letters, const struct option *options, const int *lists);
void option_warn_replaced(const char *name);

/* For the default case of a getopt_long() switch: prints the help, the version or a hint, and exits. */
_Noreturn void options_exit(int option, const char *help);
/* Prints the message and a hint, and exits with EXIT_USAGE. */
_Noreturn _printf_(1, 2) void usage_error(const char *format, ...);
/* The argument as a number, or a usage error. */
uint64_t option_number(const char *name, const char *value);
