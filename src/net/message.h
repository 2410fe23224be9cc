#pragma once

/* Writes and reads the messages between a program and its network child. A message is its type and the size of its
 * body, 32 bits each, and then fields: numbers of 64 bits, and bytes that follow their count. All is little-endian. */

#include "base/error.h"
#include "base/memory.h"
#include "net/protocol.h"

#define MESSAGE_HEADER_SIZE ((size_t) 8)
/* Of a child's message: enough for the largest reply of a fleet's server. */
#define MESSAGE_SIZE_MAX (MIB + 64 * KIB)

void message_header(uint8_t header[static MESSAGE_HEADER_SIZE], MessageType type, size_t size);
void put_number(Buffer *body, uint64_t number);
void put_bytes(Buffer *body, const void *data, size_t size);
/* These take NULL too. */
void put_string(Buffer *body, const char *text);
void put_strings(Buffer *body, char *const *list);
void put_error(Buffer *body, const Error *error);

/* What is left to read of a body, which it does not own. A field that is missing or out of bounds reads as 0 or NULL,
 * and sets bad for good. So a reader takes all fields, and asks message_end() before it acts on any. */
typedef struct Message {
    uint32_t type;
    const uint8_t *data;
    size_t size;
    bool bad;
} Message;

/* Returns 1 if data begins with a whole message, 0 if more has to come, and -1 if its body is larger than limit. */
int message_find(const uint8_t *data, size_t size, size_t limit, Message *ret);

uint64_t take_number(Message *m, uint64_t max);
/* The results point into the body. */
const uint8_t *take_bytes(Message *m, size_t max, size_t *ret_size);
/* May be NULL. It is any bytes but NUL. */
const char *take_string(Message *m, size_t max);
/* The caller frees the list. */
char **take_strings(Message *m, size_t max_count, size_t max);
/* Returns whether there is an error. Its text is printable, and it has no errnum. Its code is ERROR_TRANSFER, unless it
 * came as one of also, a list that ends with ERROR_NONE, or NULL. Only for the loop's thread. */
bool take_error(Message *m, const ErrorCode *also, Error *ret);

/* Whether all fields were good, and none is left. */
static inline bool message_end(const Message *m) {
    return !m->bad && m->size == 0;
}
