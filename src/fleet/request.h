#pragma once

/* One blocking HTTP request of a protocol, bounded in size and time, with the TLS settings and proxy of [Network].
 * If that has a user, a network child makes it. */

#include "base/memory.h"
#include "fleet/server.h"
#include "net/message.h"

#define REPLY_SIZE_MAX MIB

typedef struct Request {
    const char *method; /* NULL for GET; otherwise there is a body */
    const char *url;
    const char *accept, *content_type; /* or NULL */
    const char *body;
} Request;

/* Appends the body of the reply to *reply. Anything but a 2xx is a failure, with the status in error->http_status and
 * the body appended all the same. The server's token is sent only to its own origin, also across redirects. */
int request_send(const Server *s, const Request *request, Buffer *reply, Error *error);
/* The child's side. */
void request_run(Message *setup);
