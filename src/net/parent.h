#pragma once

/* The parent, as a network child sees it. The child trusts it, blocks on it, and exits once it is gone. */

#include "base/loop.h"
#include "net/message.h"

/* Of a string that the parent sends. */
#define PARENT_STRING_MAX MIB

/* The first message. Its body lasts as long as the process. */
Message parent_setup(void);
/* Safe from any thread. body may be NULL. */
void parent_send(MessageType type, const Buffer *body);
/* The same, for a body whose end lies elsewhere and is worth not copying. */
void parent_send_with(MessageType type, const Buffer *body, const void *rest, size_t rest_size);
/* Waits for the answer, which is valid until the next question. Other messages wait for the loop meanwhile. */
Message parent_ask(MessageType type, const Buffer *body);
/* Runs the loop for good, and calls back with each message but a ping. on_message may be NULL. */
_Noreturn void parent_serve(sd_event *event, void (*on_message)(void *userdata, Message *m), void *userdata);
