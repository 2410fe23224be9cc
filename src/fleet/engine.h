#pragma once

/* The calls through which a round drives the daemon. The program provides them. */

#include "base/bus.h"
#include "base/config.h"

/* The daemon's properties. No string is NULL, and each is valid until the next call. */
typedef struct EngineStatus {
    int status; /* a Status */
    double progress;
    const char *booted, *result, *reason; /* BootedSlot, LastResult and LastResultReason */
    const char *boot_error;               /* unless it is empty, the result says nothing */

    /* How the last attempt ended. */
    ErrorCode code;
    int http_status;
    const char *message;
} EngineStatus;

typedef enum EngineRequest {
    ENGINE_DEACTIVATE,
    ENGINE_CANCEL,
} EngineRequest;

typedef struct Engine Engine;

struct Engine {
    EngineStatus status; /* as of the last look or wait */

    int (*look)(Engine *e, Error *error);
    /* Begins an attempt. */
    int (*apply)(Engine *e, const char *url, char **headers, Error *error);
    int (*request)(Engine *e, EngineRequest request, Error *error);
    /* Returns 1 once the attempt has ended, and 0 when something else has changed or now_usec() has reached until. */
    int (*wait)(Engine *e, uint64_t until_usec, Error *error);
    /* Fails with the reason unless the payload whose metadata is in fd would install. */
    int (*verify)(Engine *e, int fd, Error *error);
};
