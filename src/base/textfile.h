#pragma once

/* Reads text as editors on any system save it. */

#include "base/error.h"
#include "base/text.h"

/* Turns a text file's bytes into a string with LF line ends: UTF-8 or UTF-16, with or without a byte-order mark. */
int text_decode(const void *data, size_t size, char **ret, Error *error);
int text_read_file(const char *path, size_t limit, char **ret, Error *error);

/* A field of an os-release file without its quotes, or NULL. The caller frees it. */
char *os_release_value(const char *text, const char *key);
