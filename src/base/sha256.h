#pragma once

/* SHA-256, with a state that a checkpoint can hold. */

#include <nettle/sha2.h>
#include <nettle/version.h>

#include "base/macro.h"

/* Calls one of nettle's digest functions, which lost their size argument in version 4. */
#if NETTLE_VERSION_MAJOR >= 4
#define NETTLE_DIGEST(function, context, size, ret) (function)(context, ret)
#else
#define NETTLE_DIGEST(function, context, size, ret) (function)(context, size, ret)
#endif

typedef struct Digest {
    uint8_t bytes[SHA256_DIGEST_SIZE];
} Digest;

/* nettle's, because its running state can be saved. Use sha256_init() and sha256_update() on it. */
typedef struct sha256_ctx Sha256;

Digest sha256_of(const void *data, size_t size);
/* Leaves the state as it is, so that hashing can go on. */
Digest sha256_result(const Sha256 *hash);

/* The running state as text that does not depend on nettle's layout or the byte order. The caller frees it. */
char *sha256_export(const Sha256 *hash);
bool sha256_import(Sha256 *hash, const char *text);

static inline bool digest_equal(const Digest *a, const Digest *b) {
    return memcmp(a, b, sizeof(Digest)) == 0;
}

#define DIGEST_HEX(digest) (format_hex((digest).bytes, SHA256_DIGEST_SIZE).s)
#define DIGEST_BASE64(digest) (format_base64((digest).bytes, SHA256_DIGEST_SIZE).s)
