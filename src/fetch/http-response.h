#pragma once

/* Decides whether a response carries the bytes that were asked for. */

#include <curl/curl.h>

#include "fetch/fetcher.h"

typedef struct HttpExpectation {
    const char *name; /* of who answers */
    uint64_t offset;
    uint64_t size; /* of the file as earlier responses told it, or FETCH_SIZE_UNKNOWN */
    bool worked_before;
} HttpExpectation;

typedef struct HttpResponse {
    uint64_t start; /* of the body within the file */
    uint64_t size;  /* of the file, or FETCH_SIZE_UNKNOWN */
    bool whole;     /* the range was ignored */
    bool at_end;    /* the range lies beyond the file */
    bool transient; /* of a failure: trying again may help */
} HttpResponse;

/* body is the first piece of it, and may be empty. *response is filled in even on failure. */
int http_check_response(CURL *easy, const HttpExpectation *expected, const char *body, size_t body_size,
                        HttpResponse *response, Error *error);
