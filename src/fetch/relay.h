#pragma once

/* The network child's side of confined.c: reads from an HTTP fetcher, and passes each piece on as it arrives. */

#include "base/loop.h"
#include "net/message.h"

_Noreturn void relay_run(sd_event *event, Message *setup);
