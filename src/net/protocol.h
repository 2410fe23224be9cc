#pragma once

/* What a privileged program and its network child agree on: how the child is started, and the kinds of message. */

#include "base/macro.h"

/* Started as NET_PROGRAM NET_VERSION ROLE UID GID. A daemon may outlive an upgrade of its package, so the version
 * changes whenever a message does. */
#define NET_PROGRAM "update-engine-network"
#define NET_VERSION "2"

/* The child reads its standard input, writes its standard output, and logs to its standard error. */
#define NET_PASSED_FD 3

enum {
    NET_EXIT_VERSION = 76,
    NET_EXIT_PRIVILEGED = 77,
};

/* Each child has one job, and gets only what that needs. */
typedef enum NetRole {
    NET_FETCH,
    NET_REQUEST,
    NET_PARSE,
    NET_SERVE,
    NET_DISCOVER,
    NET_PROBE,
    N_NET_ROLES,
} NetRole;

static inline const char *net_role_name(NetRole role) {
    static const char *const names[] = {"fetch", "request", "parse", "serve", "discover", "probe"};

    return names[role];
}

typedef enum MessageType {
    /* To the child. */
    MESSAGE_SETUP = 1, /* the first, which says what to do */
    MESSAGE_ANSWER,    /* to the child's last question */
    MESSAGE_PING,
    MESSAGE_PULL,
    MESSAGE_RATE,
    MESSAGE_WAKE,

    /* From the child. */
    MESSAGE_RESULT = 16, /* of a call, or of a pull */
    MESSAGE_PONG,
    MESSAGE_DATA,
    MESSAGE_STATUS,
    MESSAGE_CERTIFICATE,
    MESSAGE_PEERS,
    MESSAGE_SKIPPED,

    /* Its questions. None names a file. */
    MESSAGE_ASK_CREDENTIALS = 32,
    MESSAGE_ASK_SIGNATURE,
    MESSAGE_ASK_OFFER,
    MESSAGE_ASK_BYTES,
} MessageType;
