#pragma once

/* An image's stripe hash, which every processor can help to compute, and in which zeros cost only a comparison.
 * It is the SHA-256 of the SHA-256s of the image's stripes, in order, followed by the image's own SHA-256. */

#include "base/sha256.h"

/* The last stripe of an image may be shorter. */
#define STRIPE_SIZE ((size_t) (64 * KIB))

/* Gives a digest for each stripe of data, which starts where a stripe does. From any thread. */
void stripes_digest(const uint8_t *data, size_t size, Digest *ret);
/* The stripe hash, from a hash that has taken in all the digests. */
Digest stripes_result(const Sha256 *digests, const Digest *image_hash);

static inline size_t stripes_count(uint64_t size) {
    return (size_t) DIV_ROUND_UP(size, STRIPE_SIZE);
}
