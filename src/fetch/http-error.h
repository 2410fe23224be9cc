#pragma once

#include <curl/curl.h>

#include "base/error.h"

/* These put a failure into words, and return whether trying again may help. name is the redacted URL. */
bool http_explain_status(long status, const char *name, bool worked_before, Error *error);
/* detail is curl's own text. */
bool http_explain_result(CURL *easy, CURLcode result, const char *detail, const char *name, Error *error);
