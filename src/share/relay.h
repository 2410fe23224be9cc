#pragma once

/* The network children's side of confined.c. Each exists only in a build that has its library. */

#include "base/loop.h"
#include "net/message.h"

/* Returns only if it cannot start. */
int relay_serve(sd_event *event, Message *setup, Error *error);
int relay_discover(sd_event *event, Message *setup, Error *error);
