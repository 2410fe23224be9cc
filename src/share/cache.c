#include "share/cache.h"

#include <errno.h>
#include <fcntl.h>
#include <inttypes.h>
#include <sys/stat.h>
#include <sys/statvfs.h>
#include <time.h>
#include <unistd.h>

#include "base/fileio.h"
#include "base/log.h"
#include "base/text.h"

/* A cache that falls this far behind the download is given up. */
#define BACKLOG_MAX (32 * MIB)
#define HOLES_FILE_MAX (4 * MIB)

struct Cache {
    const Config *config;
    char *directory;
    Pool *lane;
    TAILQ_HEAD(, CacheEntry) entries; /* oldest first */
    uint64_t backlog;
    Timer expiry;
    Callback changed;
    void *userdata;
};

/* One job on an entry's file. */
typedef struct Access {
    CacheEntry *entry;
    uint64_t offset;
    void *data;
    size_t size;
    JobDone done;
    void *userdata;
} Access;

/* The name carries the full size, so that a part of a payload is known as such after a restart. */
static char *entry_path(const CacheEntry *e) {
    return xasprintf("%s/%s-%" PRIu64, e->cache->directory, DIGEST_HEX(e->id), e->size);
}

static char *holes_path(const CacheEntry *e) {
    _cleanup_free_ char *path = entry_path(e);

    return xasprintf("%s.holes", path);
}

static void submit(Access access, JobRun run, JobDone done) {
    access.entry->references++;
    pool_submit(access.entry->cache->lane, run, done, xmemdup(&access, sizeof(access)));
}

static void access_on_done(void *userdata, const Error *error) {
    _cleanup_free_ Access *a = userdata;
    Cache *c = a->entry->cache;

    if (error && !a->entry->dropped) {
        log_warning("Not sharing the payload: %s.", error->message);
        cache_entry_drop(a->entry);
    }
    if (a->done)
        a->done(a->userdata, error);
    cache_entry_unref(a->entry);
    c->changed(c->userdata);
}

static int check_room(const CacheEntry *e, uint64_t size, Error *error) {
    struct statvfs fs;

    if (fstatvfs(e->fd, &fs) < 0)
        return error_errno(error, ERROR_GENERIC, errno, "cannot examine %s", e->cache->directory);
    if ((uint64_t) fs.f_bavail * fs.f_frsize < size + e->cache->config->sharing.keep_free)
        return error_set(error, ERROR_GENERIC, "it would leave less than %s free in %s",
                         format_size(e->cache->config->sharing.keep_free).s, e->cache->directory);
    return 0;
}

static int file_create(void *userdata, Error *error) {
    CacheEntry *e = ((Access *) userdata)->entry;
    _cleanup_free_ char *path = entry_path(e);

    if (make_directories(e->cache->directory, 0755, error) < 0)
        return -1;
    e->fd = open(path, O_RDWR | O_CREAT | O_TRUNC | O_NOFOLLOW | O_CLOEXEC, 0600);
    return e->fd < 0 ? error_errno(error, ERROR_GENERIC, errno, "cannot create %s", path)
                     : check_room(e, e->size, error);
}

static int file_write(void *userdata, Error *error) {
    const Access *a = userdata;

    if (check_room(a->entry, a->size, error) < 0)
        return -1;
    return pwrite_full(a->entry->fd, a->data, a->size, a->offset) < 0
               ? error_errno(error, ERROR_GENERIC, errno, "cannot write to %s", a->entry->cache->directory)
               : 0;
}

static int file_cut(void *userdata, Error *error) {
    const Access *a = userdata;

    if (ftruncate(a->entry->fd, (off_t) a->offset) < 0 || fdatasync(a->entry->fd) < 0)
        return error_errno(error, ERROR_GENERIC, errno, "cannot write to %s", a->entry->cache->directory);
    posix_fadvise(a->entry->fd, 0, 0, POSIX_FADV_DONTNEED);
    return 0;
}

/* In this order, so that no power cut leaves a hole that passes for data. */
static int file_set_holes(void *userdata, Error *error) {
    const Access *a = userdata;
    _cleanup_free_ char *path = holes_path(a->entry);

    return file_cut(userdata, error) < 0 ? -1 : write_file_atomic(path, a->data, strlen(a->data), 0600, error);
}

static int file_read(void *userdata, Error *error) {
    const Access *a = userdata;

    if (pread_full(a->entry->fd, a->data, a->size, a->offset) != (ssize_t) a->size)
        return error_set(error, ERROR_GENERIC, "cannot read from %s", a->entry->cache->directory);
    return 0;
}

static int file_remove(void *userdata, _unused_ Error *error) {
    CacheEntry *e = ((Access *) userdata)->entry;
    _cleanup_free_ char *path = entry_path(e), *holes = holes_path(e);

    unlink(path);
    unlink(holes);
    closep(&e->fd);
    return 0;
}

static void cache_on_expiry(void *userdata) {
    Cache *c = userdata;
    uint64_t now = now_usec(), next = UINT64_MAX;

    for (CacheEntry *e = TAILQ_FIRST(&c->entries), *following; e; e = following) {
        following = TAILQ_NEXT(e, link);
        if (e->feed == FEED_NONE && e->expires_usec <= now)
            cache_entry_drop(e);
        else if (e->feed == FEED_NONE)
            next = MIN(next, e->expires_usec);
    }
    if (next != UINT64_MAX)
        timer_arm(&c->expiry, next - now);
}

static bool make_room(Cache *c, uint64_t size) {
    uint64_t total = size;
    CacheEntry *e;

    if (size > c->config->sharing.max_size)
        return false;
    TAILQ_FOREACH(e, &c->entries, link)
    total += e->size;
    for (CacheEntry *next = TAILQ_FIRST(&c->entries); (e = next) && total > c->config->sharing.max_size;) {
        next = TAILQ_NEXT(e, link);
        if (e->feed == FEED_NONE) {
            total -= e->size;
            cache_entry_drop(e);
        }
    }
    return total <= c->config->sharing.max_size;
}

static CacheEntry *insert(Cache *c, const Digest *id, uint64_t size, uint64_t age_usec) {
    CacheEntry *e = NEW(CacheEntry, 1), *later;
    uint64_t max_age = MIN(c->config->sharing.max_age, UINT64_MAX / 2);

    *e = (CacheEntry){.cache = c,
                      .references = 1,
                      .id = *id,
                      .size = size,
                      .fd = -1,
                      .expires_usec = now_usec() + max_age - MIN(age_usec, max_age)};
    TAILQ_FOREACH(later, &c->entries, link)
    if (later->expires_usec > e->expires_usec)
        break;
    if (later)
        TAILQ_INSERT_BEFORE(later, e, link);
    else
        TAILQ_INSERT_TAIL(&c->entries, e, link);
    return e;
}

static bool load_holes(CacheEntry *e) {
    _cleanup_free_ char *path = holes_path(e);
    _cleanup_(buffer_done) Buffer text = {0};
    Error error;

    if (read_file(path, HOLES_FILE_MAX, &text, &error) < 0)
        return error.errnum == ENOENT;
    return extents_import(&e->holes, buffer_string(&text), e->size);
}

static void adopt(Cache *c, const char *name) {
    _cleanup_free_ char *path = xasprintf("%s/%s", c->directory, name);
    _cleanup_free_ char *copy = xstrdup(name);
    char *size_text = copy, *id_text = strsep(&size_text, "-");
    uint64_t size;
    struct stat st;
    Digest id;

    if (!parse_hex(id_text, id.bytes, sizeof(id.bytes)) || !parse_u64(size_text, &size))
        return;

    _cleanup_close_ int fd = open(path, O_RDWR | O_NOFOLLOW | O_NONBLOCK | O_CLOEXEC);
    if (fd < 0 || fstat(fd, &st) < 0 || !S_ISREG(st.st_mode))
        return;

    CacheEntry *e = insert(c, &id, size, (uint64_t) MAX(time(NULL) - st.st_mtime, 0) * USEC_PER_SEC);
    e->fd = TAKE_FD(fd);
    e->available = e->accepted = MIN((uint64_t) st.st_size, size);
    if (!load_holes(e))
        cache_entry_drop(e);
}

Cache *cache_new(sd_event *event, const Config *config, Callback changed, void *userdata) {
    _cleanup_(strv_freep) char **names = NULL;
    Cache *c = NEW(Cache, 1);
    Error ignored;

    *c = (Cache){.config = config,
                 .directory = xasprintf("%s/cache", config->state_directory),
                 .lane = pool_new(event, 1),
                 .changed = changed,
                 .userdata = userdata};
    TAILQ_INIT(&c->entries);
    timer_init(&c->expiry, event, cache_on_expiry, c);
    list_directory(c->directory, &names, &ignored);
    for (size_t i = 0; names && names[i]; i++)
        adopt(c, names[i]);
    make_room(c, 0);
    cache_on_expiry(c);
    return c;
}

void cache_free(Cache *c) {
    for (CacheEntry *e = TAILQ_FIRST(&c->entries), *next; e; e = next) {
        next = TAILQ_NEXT(e, link);
        cache_entry_unref(e);
    }
    timer_stop(&c->expiry);
    pool_free(c->lane);
    free(c->directory);
    free(c);
}

bool cache_is_idle(const Cache *c) {
    return pool_is_idle(c->lane);
}

bool cache_is_empty(const Cache *c) {
    return TAILQ_EMPTY(&c->entries);
}

CacheEntry *cache_find(Cache *c, const Digest *id) {
    CacheEntry *e;

    TAILQ_FOREACH(e, &c->entries, link)
    if (digest_equal(&e->id, id)) {
        e->references++;
        return e;
    }
    return NULL;
}

CacheEntry *cache_add(Cache *c, const Digest *id, uint64_t size) {
    CacheEntry *e = cache_find(c, id);

    if (e)
        return e;
    if (!make_room(c, size)) {
        log_warning("Not sharing the payload: its %s do not fit in MaxSize=.", format_size(size).s);
        return NULL;
    }
    e = insert(c, id, size, 0);
    e->references++;
    submit((Access){.entry = e}, file_create, access_on_done);
    return e;
}

void cache_entry_unref(CacheEntry *e) {
    if (!e || --e->references > 0)
        return;
    closep(&e->fd);
    extents_done(&e->holes);
    free(e);
}

static void access_on_written(void *userdata, const Error *error) {
    Access *a = userdata;

    a->entry->cache->backlog -= a->size;
    if (!error)
        a->entry->available = a->offset + a->size;
    free(a->data);
    access_on_done(a, error);
}

void cache_entry_set_holes(CacheEntry *e, uint64_t offset, const Extents *holes) {
    Extents all = {0};

    if (e->dropped)
        return;
    e->accepted = MIN(e->accepted, offset);
    e->available = MIN(e->available, offset);
    for (const Extent *h = e->holes.items; h < e->holes.items + e->holes.n && h->start < e->accepted; h++)
        extents_append(&all, h->start, MIN(h->count, e->accepted - h->start));
    extents_append(&all, e->accepted, offset - e->accepted);
    for (size_t i = 0; i < holes->n; i++)
        extents_append(&all, holes->items[i].start, holes->items[i].count);
    extents_done(&e->holes);
    e->holes = all;
    submit((Access){.entry = e, .offset = e->accepted, .data = extents_export(&all)}, file_set_holes,
           access_on_written);
}

/* The first that ends after offset, or an empty one at the end. */
static Extent find_hole(const CacheEntry *e, uint64_t offset) {
    for (size_t i = 0; i < e->holes.n; i++)
        if (extent_end(e->holes.items[i]) > offset)
            return e->holes.items[i];
    return (Extent){e->size, 0};
}

uint64_t cache_entry_next_hole(const CacheEntry *e, uint64_t offset) {
    return MAX(find_hole(e, offset).start, offset);
}

static bool leaves_gap(const CacheEntry *e, uint64_t offset) {
    if (offset <= e->accepted)
        return false;

    Extent hole = find_hole(e, e->accepted);
    return hole.start > e->accepted || extent_end(hole) < offset;
}

void cache_entry_write(CacheEntry *e, uint64_t offset, const void *data, size_t size) {
    if (e->dropped)
        return;
    if (leaves_gap(e, offset) || e->cache->backlog > BACKLOG_MAX) {
        log_warning("Not sharing the payload: %s.",
                    leaves_gap(e, offset) ? "its beginning was not kept" : "the cache's disk is too slow");
        cache_entry_drop(e);
        return;
    }
    e->accepted = offset + size;
    e->cache->backlog += size;
    submit((Access){.entry = e, .offset = offset, .data = xmemdup(data, size), .size = size}, file_write,
           access_on_written);
}

static void entry_on_settled(void *userdata, _unused_ const Error *error) {
    CacheEntry *e = userdata;

    e->feed = FEED_NONE;
    timer_arm(&e->cache->expiry, 0);
}

void cache_entry_settle(CacheEntry *e, uint64_t size) {
    if (e->dropped)
        return;
    e->accepted = MIN(e->accepted, size);
    submit((Access){.entry = e, .offset = e->accepted, .done = entry_on_settled, .userdata = e}, file_cut,
           access_on_written);
}

void cache_entry_set_feed(CacheEntry *e, Feed feed) {
    e->feed = feed;
    e->cache->changed(e->cache->userdata);
}

void cache_entry_drop(CacheEntry *e) {
    if (e->dropped)
        return;
    e->dropped = true;
    TAILQ_REMOVE(&e->cache->entries, e, link);
    submit((Access){.entry = e}, file_remove, access_on_done);
    /* The list's reference. The job holds another. */
    e->references--;
}

bool cache_entry_may_wait(const CacheEntry *e, uint64_t ticket) {
    return !e->dropped &&
           (e->accepted > e->available || e->feed == FEED_ORIGIN || (e->feed == FEED_PEER && e->ticket < ticket));
}

void cache_entry_read(CacheEntry *e, uint64_t offset, void *data, size_t size, JobDone done, void *userdata) {
    submit((Access){e, offset, data, size, done, userdata}, file_read, access_on_done);
}
