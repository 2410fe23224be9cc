#pragma once

/* Reads what an Omaha 3.0 server says about one application. */

#include "base/error.h"
#include "base/memory.h"

#define OMAHA_PACKAGES_MAX 256

/* Strings are owned, and NULL where the reply lacks them. */
typedef struct OmahaReply {
    char *app_status, *check_status;
    bool has_event;
    char *codebase, *version; /* the first URL's, and the manifest's */
    char **names;             /* of the packages */
    Buffer details;           /* their sizes and hashes, as they are */
} OmahaReply;

/* *ret starts as zeros, and is to be freed also after a failure. It has an app_status. */
int omaha_reply_parse(const Buffer *xml, const char *app_id, OmahaReply *ret, Error *error);
void omaha_reply_done(OmahaReply *r);
