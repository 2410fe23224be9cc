#pragma once

/* Tells which proxy curl picks for a request, so that an error can name it. curl itself does not say. */

/* Its host and port, without credentials, or NULL. configured, unless NULL, goes before the environment. The caller
 * frees the result. */
char *proxy_name_for(const char *url, const char *configured);
