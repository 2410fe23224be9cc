#pragma once

/* What the LAN server may know of the cache, which may be in another process. It names an entry, and never a file. */

#include "base/pool.h"
#include "base/sha256.h"

#define OFFER_READ_MAX ((size_t) 64 * 1024)

/* An entry, as a peer sees it from an offset. */
typedef struct Offer {
    uint64_t size, available;
    uint64_t next_hole;
    bool may_wait; /* for more to become available */
} Offer;

typedef struct Offers {
    /* Returns false if there is no such entry. */
    bool (*look)(void *userdata, const Digest *id, uint64_t offset, uint64_t ticket, Offer *ret);
    /* Fails unless the bytes are available. done may be called at once. */
    void (*read)(void *userdata, const Digest *id, uint64_t offset, void *data, size_t size, JobDone done,
                 void *done_userdata);
    void *userdata;
} Offers;

typedef struct Cache Cache;

Offers offers_of_cache(Cache *cache);
