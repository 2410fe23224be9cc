#pragma once

/* The two operations on a PKCS#11 token's private key that GnuTLS 3.7 has no call for. They block. The key must be
 * held as a PrivateKey meanwhile, whose session keeps the login. */

#include "base/error.h"

/* RSA's private operation with no padding. Both numbers are big-endian, and have the size of the modulus. */
int token_rsa_invert(const char *uri, const uint8_t *number, size_t size, uint8_t *ret, Error *error);
/* The x coordinate of the private key times a point in SEC 1's encoding. */
int token_ecdh(const char *uri, const uint8_t *point, size_t point_size, uint8_t *ret, size_t size, Error *error);

/* The file that the URI names for its PIN, or NULL. */
char *token_pin_source(const char *uri);
