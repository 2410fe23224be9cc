#pragma once

/* Puts the failure of a request into words that name the host at fault. */

#include <curl/curl.h>

#include "fetch/fetcher.h"

/* Who the request, made for url, was last talking to: the server or the target of its redirect, and any proxy between.
 * Safe to log. The caller frees it. */
char *http_describe(CURL *easy, const char *url, const FetchOptions *options);

/* These return whether trying again may help. */
bool http_explain_status(long status, const char *name, bool worked_before, Error *error);
/* detail is curl's own text. */
bool http_explain_result(CURL *easy, CURLcode result, const char *detail, const char *url, const FetchOptions *options,
                         Error *error);
