#pragma once

/* One round with a static web server: the delta for the running version, else the full payload. */

#include "base/config.h"
#include "base/loop.h"

/* One attempt at an update. */
typedef struct PollAttempt {
    const char *url;
    char **headers;
    Callback on_download; /* called with the attempt, at least once if it gets as far as writing */

    /* How it ended, as LastErrorCode and LastHttpStatus tell it. */
    ErrorCode code;
    int http_status;
    const char *message; /* valid until the next attempt */
} PollAttempt;

/* Has the engine make the attempt, and waits for its end. Fails if it was not accepted or could not be followed. */
typedef int (*PollInstall)(void *userdata, PollAttempt *attempt, Error *error);

/* Makes at least one attempt, unless it fails. The last attempt's end is the round's. */
int poll_round(const Config *config, PollInstall install, void *userdata, Error *error);
