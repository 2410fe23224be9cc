#pragma once

/* The readers of servers' replies, run in a network child if [Network] has a user. That child can neither open a file
 * nor reach the network. What it makes of a reply is held to the rules that the reader itself keeps, so taking it over
 * gains nothing that the server could not have said. */

#include "fleet/hawkbit-reply.h"
#include "fleet/omaha-reply.h"
#include "net/message.h"

/* As the functions in those headers. */
int confined_read_base(const Config *config, const Buffer *reply, HawkbitBase *ret, Error *error);
int confined_read_action(const Config *config, const Buffer *reply, HawkbitLink link, HawkbitAction *ret, Error *error);
int confined_read_cancel(const Config *config, const Buffer *reply, Order *ret, char **ret_id, Error *error);
void confined_read_refusal(const Config *config, const Buffer *reply, Error *error);
int confined_read_omaha(const Config *config, const Buffer *reply, OmahaReply *ret, Error *error);

/* The child's side. */
void confined_reply_run(Message *setup);
