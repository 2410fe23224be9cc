#pragma once

/* Reads hawkBit's replies, none of which is trusted. Each *ret starts as zeros, and is freed also after a failure. */

#include "base/text.h"
#include "fleet/server.h"

#define HAWKBIT_ARTIFACTS_MAX 50 /* hawkBit's own quota for a software module */
#define HAWKBIT_VERSION_MAX 128

typedef enum HawkbitLink {
    LINK_CANCEL,
    LINK_CONFIRMATION,
    LINK_DEPLOYMENT,
    LINK_ATTRIBUTES,
    N_LINKS,
} HawkbitLink;

/* The answer to a poll. */
typedef struct HawkbitBase {
    uint64_t sleep_usec; /* or 0 */
    char *links[N_LINKS];
} HawkbitBase;

typedef struct HawkbitAction {
    Order order;
    bool soft;
    /* The server's word, for those who are asked before any signed metadata is read. */
    char *version;
    uint64_t size; /* of the largest artifact */
} HawkbitAction;

int hawkbit_read_base(const Buffer *reply, HawkbitBase *ret, Error *error);
/* link says whether it is a deployment or a confirmation. */
int hawkbit_read_action(const Buffer *reply, HawkbitLink link, HawkbitAction *ret, Error *error);
/* The order is about the action to stop. *ret_id is the cancel's own. */
int hawkbit_read_cancel(const Buffer *reply, Order *ret, char **ret_id, Error *error);
/* Adds to an error what the body of the server's refusal says, if it says anything. */
void hawkbit_read_refusal(const Buffer *reply, Error *error);

/* An action's id: a number as Java's long holds it and JSON writes it. */
bool hawkbit_is_id(const char *text);
/* Whether it leads to HTTP: the engine would also open a path. Takes NULL. */
bool hawkbit_is_link(const char *url);

void hawkbit_base_done(HawkbitBase *b);
void hawkbit_action_done(HawkbitAction *a);
