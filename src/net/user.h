#pragma once

/* Whom the network runs as: User= in [Network], or the build's default. */

#include <sys/types.h>

#include "base/config.h"

typedef struct NetUser {
    uid_t uid;
    gid_t gid;
} NetUser;

/* NULL if the network runs in this process. Unless net_user_check_default() came first, this calls it and warns. */
const char *net_user_name(const Config *config);
/* For a name that is not NULL. It asks the user database only until that has answered. */
int net_user_find(const Config *config, NetUser *ret, Error *error);
/* Whether that is the user's, and so may be a child that was taken over. */
bool net_user_is(const Config *config, uid_t uid);

/* Fails with the reason if the build's default is passed over. A device must not lose its updates to a default.
 * The first call waits for a child that tries it out. */
int net_user_check_default(const Config *config, Error *error);
