#pragma once

/* The headers of a request, and payload_properties.txt. */

#include "base/error.h"
#include "base/sha256.h"

/* What payload_properties.txt says about a payload. Each is optional, and checked when given. */
typedef struct Properties {
    bool has_file_hash, has_file_size, has_metadata_hash, has_metadata_size;
    Digest file_hash, metadata_hash;
    uint64_t file_size, metadata_size;
} Properties;

/* The KEY=VALUE lines that come with a request. HTTP's "Key: value" is read too. */
typedef struct Headers {
    Properties properties;
    char *authorization, *user_agent, *proxy, *fallback_url;
    uint64_t max_bytes_per_second;
    bool powerwash, switch_slot, run_postinstall, force, if_newer, if_present;
} Headers;

/* Unknown keys are logged and ignored. No message repeats a value that could be a secret. */
int headers_parse(char *const *lines, Headers *ret, Error *error);
/* For a client, whose user would not see the warnings in the daemon's log. */
int headers_check(char *const *lines, Error *error);
void headers_done(Headers *h);

/* Adds the lines of a text, in any encoding that text_decode() takes. */
int headers_split(const void *text, size_t size, char ***lines, Error *error);
int headers_read_file(const char *path, char ***lines, Error *error);

/* Fills in what *p lacks from the text of a payload_properties.txt. Any other header in it is ignored. */
int properties_merge_text(Properties *p, const void *text, size_t size, Error *error);
/* All four, as payload_properties.txt has them. The caller frees it. */
char *properties_format(const Properties *p);
