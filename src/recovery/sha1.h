#pragma once

/* SHA-1 names contents in scripts and transfer lists. It guards against damage; the signature guards against forgery.
 */

#include <nettle/sha1.h>

#include "base/error.h"
#include "base/sha256.h"
#include "base/text.h"

typedef struct Sha1 {
    uint8_t bytes[SHA1_DIGEST_SIZE];
} Sha1;

static inline Sha1 sha1_finish(struct sha1_ctx *context) {
    Sha1 hash;

    NETTLE_DIGEST(sha1_digest, context, sizeof(hash.bytes), hash.bytes);
    return hash;
}

static inline Sha1 sha1_of(const void *data, size_t size) {
    struct sha1_ctx context;

    sha1_init(&context);
    if (size > 0)
        sha1_update(&context, size, data);
    return sha1_finish(&context);
}

static inline bool sha1_equal(Sha1 a, Sha1 b) {
    return memcmp(a.bytes, b.bytes, sizeof(a.bytes)) == 0;
}

static inline bool sha1_matches(const Buffer *data, Sha1 expected) {
    return sha1_equal(sha1_of(data->data, data->size), expected);
}

static inline Label sha1_hex(Sha1 hash) {
    return format_hex(hash.bytes, sizeof(hash.bytes));
}

static inline int sha1_parse(const char *text, Sha1 *ret, Error *error) {
    if (!parse_hex(text, ret->bytes, sizeof(ret->bytes)))
        return error_set(error, ERROR_GENERIC, "'%.60s' is not a SHA-1 hash", strempty(text));
    return 0;
}
