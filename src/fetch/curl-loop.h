#pragma once

/* Drives one transfer at a time through curl's multi-socket interface on sd-event. Connections are kept between
 * transfers. */

#include <curl/curl.h>

#include "base/loop.h"

typedef struct CurlLoop CurlLoop;

/* Called outside curl's own stack. It may remove the transfer, but not free the loop. */
typedef void (*CurlFinished)(void *userdata, CURLcode result);

CurlLoop *curl_loop_new(sd_event *event, CurlFinished finished, void *userdata);
void curl_loop_free(CurlLoop *l);
void curl_loop_add(CurlLoop *l, CURL *easy);
/* Ends the transfer and frees it. */
void curl_loop_remove(CurlLoop *l, CURL *easy);
