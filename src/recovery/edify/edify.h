#pragma once

/* Edify, the language of updater-script: every value is a string, and only the empty one is false. */

#include <limits.h>

#include "base/error.h"
#include "base/memory.h"
#include "recovery/cause.h"

typedef struct Script Script;
typedef struct Node Node;

typedef struct Position {
    unsigned line, column;
} Position;

typedef struct Value {
    Buffer bytes;
    bool blob; /* the contents of a package entry, as opposed to text */
} Value;

/* One run of a script. */
typedef struct Evaluation {
    void *userdata;
    Cause cause;         /* of the latest failure that had one */
    Position stopped_at; /* the call that aborted */
} Evaluation;

typedef struct Call {
    Evaluation *evaluation;
    const Node *node;
    const char *name;
    Value *arguments;
    size_t n_arguments;
    bool result_is_used;
    Value result; /* starts as the empty string */
} Call;

#define ANY_NUMBER UINT_MAX

typedef enum FunctionFlags {
    FUNCTION_BINARY = 1 << 0,      /* its arguments may hold NUL bytes */
    FUNCTION_LAZY = 1 << 1,        /* it evaluates its arguments itself */
    FUNCTION_OWN_MESSAGE = 1 << 2, /* its error is the script's own text, which gets no position put before it */
    FUNCTION_PAIRS = 1 << 3,       /* arguments beyond min_arguments come in twos */
    FUNCTION_PURE = 1 << 4,        /* it only computes a value from its arguments */
    FUNCTION_UNSUPPORTED = 1 << 5, /* it only says why it cannot be called */
} FunctionFlags;

/* Returning -1 aborts the script. Tables of functions end with an empty one. */
typedef struct Function {
    const char *name;
    int (*run)(Call *call, Error *error);
    unsigned min_arguments, max_arguments;
    FunctionFlags flags;
    /* Refuses an argument that is wrong on any machine, or is NULL. It sees each argument before run does, and the
     * constant ones before the script starts; the others then read as empty. */
    int (*check)(Call *call, size_t index, Error *error);
} Function;

/* Finds a function that is not built into the language, or returns NULL. */
typedef const Function *(*FunctionLookup)(const char *name, void *userdata);

const Function *function_find(const Function *table, const char *name);

/* The text must outlive the script. lookup may be NULL. Unknown functions are left to script_check(). */
int script_parse(const char *text, size_t size, FunctionLookup lookup, void *userdata, Script **ret, Error *error);
void script_free(Script *s);
DEFINE_CLEANUP(Script *, script_free);

/* A call that cannot work, whatever the machine holds. */
typedef struct Fault {
    Evaluation evaluation; /* as if the script had aborted there */
    Error error;
    bool is_unknown_function;
} Fault;

/* Reports each, also in branches that may not be taken, and runs nothing. */
void script_check(const Script *s, void (*report)(const Fault *fault, void *userdata), void *userdata);
int script_run(const Script *s, Evaluation *evaluation, Value *ret, Error *error);

void value_done(Value *v);

/* For functions. An argument that was not given is the empty string. */
const char *call_text(const Call *call, size_t index);
/* Decimal or 0x hex, as Android reads it. */
int call_integer(Call *call, size_t index, int64_t min, int64_t max, int64_t *ret, Error *error);
/* A Function's check, or part of one. */
int check_not_empty(Call *call, size_t index, Error *error);
int check_first_not_empty(Call *call, size_t index, Error *error);
int check_not_negative(Call *call, size_t index, Error *error);
/* These return 0. */
int call_return(Call *call, const char *text);
int call_return_bool(Call *call, bool value);
int call_return_number(Call *call, int64_t value);
/* Notes the cause of the error, and returns -1. */
int call_abort(Call *call, Cause cause, const Error *error);
#define call_refuse(call, error, ...)                                                                                  \
    (error_set(error, ERROR_GENERIC, __VA_ARGS__), call_abort(call, CAUSE_ARGUMENTS, error), error_failure())
