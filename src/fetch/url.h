#pragma once

/* Checks the URLs and paths that name a source, and takes them apart. */

#include "base/error.h"

bool url_is_http(const char *url);
bool url_is_https(const char *url);
/* Accepts http://, https://, file:// and a plain path. */
int url_check(const char *url, Error *error);
/* True if it has a password or a query, which is where signed URLs keep their token. */
bool url_has_secret(const char *url);
bool url_same_origin(const char *a, const char *b);

/* The caller frees these. */

/* The path of a file:// URL or a plain path. */
char *url_to_path(const char *url);
/* Without user, password, query and fragment: the only form that may be logged. */
char *url_redact(const char *url);
/* "scheme://host:port", or NULL. */
char *url_origin(const char *url);
/* An IPv6 address comes without its brackets. NULL if there is none. */
char *url_host(const char *url);
/* Escapes text so that it stays one component of a path or query. */
char *url_escape(const char *text);
