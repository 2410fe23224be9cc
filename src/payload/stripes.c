#include "payload/stripes.h"

#include <pthread.h>

#include "base/memory.h"

static Digest digest_of_zeros;

static void hash_zeros(void) {
    _cleanup_free_ uint8_t *zeros = NEW(uint8_t, STRIPE_SIZE);

    digest_of_zeros = sha256_of(zeros, STRIPE_SIZE);
}

void stripes_digest(const uint8_t *data, size_t size, Digest *ret) {
    static pthread_once_t once = PTHREAD_ONCE_INIT;

    pthread_once(&once, hash_zeros);
    for (size_t at = 0; at < size; at += STRIPE_SIZE) {
        size_t n = MIN(size - at, STRIPE_SIZE);

        *ret++ = n == STRIPE_SIZE && memory_is_zero(data + at, n) ? digest_of_zeros : sha256_of(data + at, n);
    }
}

Digest stripes_result(const Sha256 *digests, const Digest *image_hash) {
    Sha256 hash = *digests;

    sha256_update(&hash, sizeof(Digest), image_hash->bytes);
    return sha256_result(&hash);
}
