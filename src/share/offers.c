#include "share/offers.h"

#include "share/cache.h"

DEFINE_CLEANUP(CacheEntry *, cache_entry_unref);

static bool look(void *userdata, const Digest *id, uint64_t offset, uint64_t ticket, Offer *ret) {
    _cleanup_(cache_entry_unrefp) CacheEntry *e = cache_find(userdata, id);

    if (e)
        *ret = (Offer){e->size, e->available, cache_entry_next_hole(e, offset), cache_entry_may_wait(e, ticket)};
    return e;
}

static void read_bytes(void *userdata, const Digest *id, uint64_t offset, void *data, size_t size, JobDone done,
                       void *done_userdata) {
    static const Error lacking = {.code = ERROR_GENERIC, .message = "the cache lacks these bytes"};
    _cleanup_(cache_entry_unrefp) CacheEntry *e = cache_find(userdata, id);

    /* A read that fails would drop the entry. */
    if (e && offset <= e->available && size <= MIN(e->available, cache_entry_next_hole(e, offset)) - offset)
        cache_entry_read(e, offset, data, size, done, done_userdata);
    else
        done(done_userdata, &lacking);
}

Offers offers_of_cache(Cache *cache) {
    return (Offers){look, read_bytes, cache};
}
