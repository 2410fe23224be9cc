#pragma once

/* The payloads that this device offers. Keeping one is best effort: whatever goes wrong drops the entry and
 * never fails or delays the update. Used from the loop; the files are handled on a lane. */

#include <sys/queue.h>

#include "base/config.h"
#include "base/loop.h"
#include "base/pool.h"
#include "base/sha256.h"
#include "payload/extent.h"

typedef struct Cache Cache;

/* Where an entry's missing bytes come from. */
typedef enum Feed {
    FEED_NONE,
    FEED_PEER,
    FEED_ORIGIN,
} Feed;

typedef struct CacheEntry {
    Cache *cache;
    unsigned references;
    Digest id;
    uint64_t size, available;
    Extents holes; /* ascending: the bytes of an adaptive payload that this device did not need */
    uint64_t expires_usec;
    Feed feed;
    uint64_t ticket; /* when this device began to fetch it; see cache_entry_may_wait() */
    bool dropped;
    int fd; /* the lane's */
    uint64_t accepted;
    TAILQ_ENTRY(CacheEntry) link;
} CacheEntry;

/* changed is called whenever an entry grows, stops growing, appears or goes. */
Cache *cache_new(sd_event *event, const Config *config, Callback changed, void *userdata);
/* It must be idle. */
void cache_free(Cache *c);
bool cache_is_idle(const Cache *c);
bool cache_is_empty(const Cache *c);

/* These return a reference, or NULL. */
CacheEntry *cache_find(Cache *c, const Digest *id);
CacheEntry *cache_add(Cache *c, const Digest *id, uint64_t size);
void cache_entry_unref(CacheEntry *e);

/* Discards the bytes from offset on. They will come again, but for these holes. */
void cache_entry_set_holes(CacheEntry *e, uint64_t offset, const Extents *holes);
/* Where the next hole begins, or the size. That is offset itself within one. */
uint64_t cache_entry_next_hole(const CacheEntry *e, uint64_t offset);

/* Bytes are written in order. Going back discards what follows; a gap that is no hole drops the entry. */
void cache_entry_write(CacheEntry *e, uint64_t offset, const void *data, size_t size);
/* Keeps the first size bytes, which were verified, and ends the feed. */
void cache_entry_settle(CacheEntry *e, uint64_t size);
void cache_entry_set_feed(CacheEntry *e, Feed feed);
void cache_entry_drop(CacheEntry *e);

/* Whether a peer with this ticket may wait for bytes that have not arrived. It may wait for the origin, or for a
 * device that began before it did. So waits never form a circle, and the first device turns to the origin. */
bool cache_entry_may_wait(const CacheEntry *e, uint64_t ticket);
/* The bytes must be available. */
void cache_entry_read(CacheEntry *e, uint64_t offset, void *data, size_t size, JobDone done, void *userdata);
