#pragma once

/* Carries out a server's orders. Each pass looks at the device, asks the server and takes one step, so a round that was
 * cut off anywhere goes on like any other. */

#include "fleet/round.h"
#include "fleet/session.h"

/* Also fails, after telling the server, if it tried an update and that failed. */
int orders_serve(Session *session, Engine *engine, RoundResult *result, Error *error);
