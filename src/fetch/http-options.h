#pragma once

#include <curl/curl.h>

#include "fetch/fetcher.h"

/* Sets everything about a request that follows from the options: URL, headers, TLS, proxy and redirects.
 * The caller frees the returned list after the handle. */
struct curl_slist *http_apply_options(CURL *easy, const char *url, const FetchOptions *options);

/* The SHA-256 of the certificate that the server showed, in hex. NULL without TLS. The caller frees it. */
char *http_server_fingerprint(CURL *easy);
