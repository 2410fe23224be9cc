#include "engine/readback.h"

#include <gnutls/crypto.h>

#define N_CHUNKS 6
/* Keeps reads aligned for direct I/O. */
#define STEP (64 * KIB)
#define CHUNK_MAX (1 * MIB)

typedef struct Stream {
    const Target *target;
    uint64_t issued, hashed;
    /* The hashing lane's. GnuTLS hashes a tenth faster than nettle, and this state is never saved. */
    gnutls_hash_hd_t hash;
    Digest digest;
} Stream;

typedef struct Chunk {
    Readback *readback;
    Stream *stream; /* NULL while the chunk is free */
    uint64_t offset;
    size_t size;
    uint8_t *data;
    bool read; /* and waiting for its turn to be hashed */
} Chunk;

/* A ring of chunks. They are read side by side, and hashed in order on a lane. */
struct Readback {
    Gate *gate;
    Pool *reader, *hasher;
    Stream *streams;
    size_t n_streams, chunk_size;
    Chunk chunks[N_CHUNKS];
    size_t next_to_read, next_to_hash;
    const Target *current;
    Error error;
    JobDone done;
    void *userdata;
};

static void pump(Readback *r);

static int chunk_read(void *userdata, Error *error) {
    Chunk *c = userdata;

    if (gate_pass(c->readback->gate, error) < 0)
        return -1;
    if (device_read_uncached(c->stream->target->device, c->offset, c->data, c->size, error) < 0)
        return error_wrap(error, ERROR_READ_BACK, "reading back partition %s", c->stream->target->config->name);
    return 0;
}

static int chunk_hash(void *userdata, Error *error) {
    const Chunk *c = userdata;
    Stream *s = c->stream;

    if (c->offset == 0 && s->hash)
        gnutls_hash_deinit(TAKE_PTR(s->hash), NULL);
    if ((c->offset == 0 && gnutls_hash_init(&s->hash, GNUTLS_DIG_SHA256) < 0) || !s->hash ||
        gnutls_hash(s->hash, c->data, c->size) < 0)
        return error_set(error, ERROR_READ_BACK, "GnuTLS cannot hash partition %s", s->target->config->name);
    if (c->offset + c->size == s->target->image.size)
        gnutls_hash_deinit(TAKE_PTR(s->hash), s->digest.bytes);
    return 0;
}

static void chunk_on_done(void *userdata, const Error *error) {
    Chunk *c = userdata;
    Readback *r = c->readback;

    if (!error)
        c->stream->hashed = c->offset + c->size;
    else if (r->error.code == ERROR_NONE)
        r->error = *error;
    c->stream = NULL;
    pump(r);
}

static void chunk_on_read(void *userdata, const Error *error) {
    Chunk *c = userdata;
    Readback *r = c->readback;

    if (error && r->error.code == ERROR_NONE)
        r->error = *error;
    c->read = true;
    while ((c = &r->chunks[r->next_to_hash])->read) {
        c->read = false;
        r->next_to_hash = (r->next_to_hash + 1) % N_CHUNKS;
        pool_submit(r->hasher, r->error.code == ERROR_NONE ? chunk_hash : NULL, chunk_on_done, c);
    }
}

static void issue_reads(Readback *r) {
    Stream *s = r->streams, *end = s + r->n_streams;

    for (Chunk *c; !(c = &r->chunks[r->next_to_read])->stream && r->error.code == ERROR_NONE;) {
        while (s < end && s->issued >= s->target->image.size)
            s++;
        if (s == end)
            return;
        r->next_to_read = (r->next_to_read + 1) % N_CHUNKS;
        if (!c->data)
            c->data = xmalloc_aligned(r->chunk_size);
        c->stream = s;
        c->offset = s->issued;
        c->size = (size_t) MIN(s->target->image.size - s->issued, r->chunk_size);
        s->issued += c->size;
        r->current = s->target;
        pool_submit(r->reader, chunk_read, chunk_on_read, c);
    }
}

static void pump(Readback *r) {
    issue_reads(r);
    if (pool_is_idle(r->reader) && pool_is_idle(r->hasher))
        r->done(r->userdata, r->error.code != ERROR_NONE ? &r->error : NULL);
}

static void readback_on_start(void *userdata, _unused_ const Error *error) {
    pump(userdata);
}

Readback *readback_new(sd_event *event, const Plan *plan, Gate *gate, uint64_t memory, JobDone done, void *userdata) {
    Readback *r = NEW(Readback, 1);

    *r = (Readback){
        .gate = gate,
        .reader = pool_new(event, N_CHUNKS),
        .hasher = pool_new(event, 1),
        .streams = NEW(Stream, plan->n_targets),
        .n_streams = plan->n_targets,
        .chunk_size = (size_t) (MAX(MIN(memory / N_CHUNKS, CHUNK_MAX) / STEP, 1) * STEP),
        .done = done,
        .userdata = userdata,
    };
    for (size_t i = 0; i < r->n_streams; i++) {
        r->streams[i].target = &plan->targets[i];
        r->streams[i].digest = sha256_of(NULL, 0);
    }
    for (size_t i = 0; i < N_CHUNKS; i++)
        r->chunks[i].readback = r;
    pool_submit(r->hasher, NULL, readback_on_start, r);
    return r;
}

void readback_free(Readback *r) {
    if (!r)
        return;
    pool_free(r->reader);
    pool_free(r->hasher);
    for (size_t i = 0; i < N_CHUNKS; i++)
        free(r->chunks[i].data);
    for (size_t i = 0; i < r->n_streams; i++)
        if (r->streams[i].hash)
            gnutls_hash_deinit(r->streams[i].hash, NULL);
    free(r->streams);
    free(r);
}

uint64_t readback_bytes_done(const Readback *r) {
    uint64_t done = 0;

    for (size_t i = 0; i < r->n_streams; i++)
        done += r->streams[i].hashed;
    return done;
}

const Target *readback_current(const Readback *r) {
    return r->current;
}

Digest readback_digest(const Readback *r, size_t target) {
    return r->streams[target].digest;
}
