#pragma once

/* Writes the JSON that hawkBit is sent, within what it accepts. The caller frees each result. */

#include "base/config.h"

/* finished is none, success or failure. A code of 0 and a text of NULL are left out. */
char *hawkbit_write_feedback(const char *id, const char *execution, const char *finished, int code, const char *text);
char *hawkbit_write_confirmation(bool confirmed, int code, const char *text);
char *hawkbit_write_installed(const char *name, const char *version);

int hawkbit_check_attributes(const Config *config, Error *error);
/* Our own and, once they are checked, those of Attribute=. */
char *hawkbit_write_attributes(const Config *config, const char *slot);
