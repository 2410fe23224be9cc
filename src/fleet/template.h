#pragma once

/* Fills a device's own values into the URLs of [Poll]. */

#include "base/config.h"

/* Replaces {compatible}, {version} and {bucket}. The caller frees *ret. */
int template_expand(const Config *config, const char *template, char **ret, Error *error);
/* The same without writing anything, and so with any bucket. */
int template_preview(const Config *config, const char *template, char **ret, Error *error);
