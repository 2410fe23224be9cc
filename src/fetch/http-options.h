#pragma once

/* Sets everything about a request that follows from the options: URL, headers, TLS, proxy and redirects. */

#include <curl/curl.h>

#include "fetch/fetcher.h"

#define HTTP_REDIRECTS_MAX 10L

/* The options must outlive the handle. The caller frees the returned list after the handle. */
struct curl_slist *http_apply_options(CURL *easy, const char *url, const FetchOptions *options);
