#pragma once

/* What the parts of the check verb share. */

#include "base/config.h"
#include "base/memory.h"

typedef enum Grade {
    VERDICT_OK,
    VERDICT_WARN,
    VERDICT_FAIL,
} Grade;

typedef struct Checker {
    const Config *config;
    const char *topic;
    bool json;
    unsigned lines, failures;
    int booted;
    bool has_fallback; /* the bootloader would start the other slot */
} Checker;

/* Prints one finding, and frees the text. */
void say(Checker *c, Grade verdict, char *text);
#define pass(c, ...) say(c, VERDICT_OK, xasprintf(__VA_ARGS__))
#define warn(c, ...) say(c, VERDICT_WARN, xasprintf(__VA_ARGS__))
#define fail(c, ...) say(c, VERDICT_FAIL, xasprintf(__VA_ARGS__))
void fail_with(Checker *c, const Error *error);

/* check-network.c */
void check_network(Checker *c);

/* check-signers.c */
void check_signers(Checker *c);

/* check-storage.c */
void check_partitions(Checker *c);
void check_snapshots(Checker *c);
