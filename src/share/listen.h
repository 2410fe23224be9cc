#pragma once

/* Opens the LAN server's port. */

#include "base/error.h"

/* address is the value of Listen=. Returns the socket. */
int listen_on(const char *address, uint16_t *ret_port, Error *error);
