#pragma once

/* Parsing and formatting strings. Nothing here reports an Error or touches a file, so both can use it. */

#include <time.h>

#include "base/memory.h"

/* These edit the string in place. */
char *text_strip(char *s);
/* Splits "key = value" and strips both. False without a '='. */
bool text_split_pair(char *line, char **ret_key, char **ret_value);
/* Replaces control characters and bytes that are not UTF-8 with '?'. */
char *text_make_printable(char *s);

/* True for UTF-8 without control characters. */
bool text_is_printable(const char *s);
/* Appends s as a JSON string, or null. */
void json_append_string(Buffer *b, const char *s);

/* These accept the whole string or nothing. */
bool parse_u64(const char *s, uint64_t *ret);
bool parse_bool(const char *s, bool *ret);
/* Bytes, with an optional K, M, G or T (powers of 1024). */
bool parse_size(const char *s, uint64_t *ret);
/* Seconds, or a number with ms, s, min, h or d. */
bool parse_duration(const char *s, uint64_t *ret_usec);
bool parse_hex(const char *s, uint8_t *ret, size_t size);
bool parse_base64(const char *s, uint8_t *ret, size_t size);

/* A short string returned by value, to be used as format_size(n).s within one expression. */
typedef struct Label {
    char s[132];
} Label;

Label format_size(uint64_t bytes);
Label format_duration(uint64_t seconds);
/* In UTC, as 2030-12-31. */
Label format_date(time_t time);
/* At most 64 bytes. */
Label format_hex(const uint8_t *data, size_t size);
Label format_base64(const uint8_t *data, size_t size);
