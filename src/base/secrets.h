#pragma once

/* Keeps credentials out of what other programs print, before that reaches the log or an error. */

#include "base/config.h"

/* Adds the values to hide that a program may come across: those of our environment and of config, unless NULL. */
void secrets_add_known(char ***secrets, const Config *config);
/* These take NULL too. */
void secrets_add_proxy(char ***secrets, const char *proxy);
/* The value of an Authorization header. */
void secrets_add_authorization(char ***secrets, const char *value);

/* A copy of text with *** for each of the secrets, and for the password and the query of any URL. The caller frees
 * it, and shortens it only afterwards. */
char *secrets_hide(char *const *secrets, const char *text);
