#include "engine/readback.h"

#include "base/cpu.h"
#include "base/io-buffer.h"
#include "payload/stripes.h"

#define CHUNK_MAX (1 * MIB)
/* Chunks beyond one for each processor, which the medium fills meanwhile. */
#define CHUNKS_AHEAD 4u
#define CHUNKS_MAX 16u

typedef struct Stream {
    const Target *target;
    bool striped; /* then the hash takes the digests of the stripes, and else the bytes */
    uint64_t issued, hashed;
    Sha256 hash;
} Stream;

typedef struct Chunk {
    Readback *readback;
    Stream *stream; /* NULL while the chunk is free */
    uint64_t offset;
    size_t size;
    uint8_t *data;
    Digest stripes[CHUNK_MAX / STRIPE_SIZE];
    bool waiting; /* for its turn to go into the stream's hash */
} Chunk;

/* Chunks are read, and their stripes digested, in any order. The streams take turns at the free ones. */
struct Readback {
    Gate *gate;
    Pool *pool;
    Stream *streams;
    size_t n_streams, turn;
    Chunk chunks[CHUNKS_MAX];
    size_t n_chunks, chunk_size;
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
    if (c->stream->striped)
        stripes_digest(c->data, c->size, c->stripes);
    return 0;
}

static void chunk_on_read(void *userdata, const Error *error) {
    Chunk *c = userdata;
    Readback *r = c->readback;

    if (error && r->error.code == ERROR_NONE)
        r->error = *error;
    c->waiting = true;
    pump(r);
}

static int chunk_hash(void *userdata, _unused_ Error *error) {
    const Chunk *c = userdata;

    sha256_update(&c->stream->hash, c->size, c->data);
    return 0;
}

static void chunk_release(Chunk *c) {
    c->stream->hashed += c->size;
    c->stream = NULL;
}

static void chunk_on_hashed(void *userdata, _unused_ const Error *error) {
    Chunk *c = userdata;

    chunk_release(c);
    pump(c->readback);
}

static bool absorb(Readback *r, Chunk *c) {
    if (!c->waiting || c->offset != c->stream->hashed)
        return false;
    c->waiting = false;
    if (!c->stream->striped) {
        pool_submit(r->pool, chunk_hash, chunk_on_hashed, c);
        return true;
    }
    sha256_update(&c->stream->hash, stripes_count(c->size) * sizeof(Digest), (const uint8_t *) c->stripes);
    chunk_release(c);
    return true;
}

static Stream *next_stream(Readback *r) {
    for (size_t i = 0; i < r->n_streams; i++) {
        Stream *s = &r->streams[r->turn];

        r->turn = (r->turn + 1) % r->n_streams;
        if (s->issued < s->target->image.size)
            return s;
    }
    return NULL;
}

static bool issue(Readback *r, Chunk *c) {
    if (c->stream || !(c->stream = next_stream(r)))
        return false;
    if (!c->data)
        c->data = io_buffer_new(r->chunk_size);
    c->readback = r;
    c->offset = c->stream->issued;
    c->size = (size_t) MIN(c->stream->target->image.size - c->offset, r->chunk_size);
    c->stream->issued += c->size;
    pool_submit(r->pool, chunk_read, chunk_on_read, c);
    return true;
}

static void pump(Readback *r) {
    for (bool moved = r->error.code == ERROR_NONE; moved;) {
        moved = false;
        for (Chunk *c = r->chunks; c < r->chunks + r->n_chunks; c++)
            moved |= absorb(r, c) || issue(r, c);
    }
    if (pool_is_idle(r->pool))
        r->done(r->userdata, r->error.code != ERROR_NONE ? &r->error : NULL);
}

static void readback_on_start(void *userdata, _unused_ const Error *error) {
    pump(userdata);
}

Readback *readback_new(sd_event *event, const Plan *plan, Gate *gate, uint64_t memory, JobDone done, void *userdata) {
    Readback *r = NEW(Readback, 1);
    unsigned n_chunks = MIN(cpu_count() + CHUNKS_AHEAD, CHUNKS_MAX);

    *r = (Readback){
        .gate = gate,
        .pool = pool_new(event, n_chunks),
        .streams = NEW(Stream, plan->n_targets),
        .n_streams = plan->n_targets,
        .n_chunks = n_chunks,
        .chunk_size = (size_t) MAX(MIN(memory / n_chunks, CHUNK_MAX) / STRIPE_SIZE, 1) * STRIPE_SIZE,
        .done = done,
        .userdata = userdata,
    };
    for (size_t i = 0; i < r->n_streams; i++) {
        const Target *t = &plan->targets[i];

        /* What postinstall makes of a partition is remembered by its SHA-256. */
        r->streams[i] = (Stream){.target = t, .striped = t->image.has_stripe_hash && !t->was_written && !t->is_altered};
        sha256_init(&r->streams[i].hash);
    }
    pool_set_background(r->pool);
    pool_submit(r->pool, NULL, readback_on_start, r);
    return r;
}

void readback_free(Readback *r) {
    if (!r)
        return;
    pool_free(r->pool);
    for (size_t i = 0; i < r->n_chunks; i++)
        io_buffer_free(r->chunks[i].data);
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
    const Target *t = NULL;

    for (size_t i = 0; i < r->n_streams && (!t || r->streams[i - 1].hashed == t->image.size); i++)
        t = r->streams[i].target;
    return t;
}

bool readback_is_right(const Readback *r, size_t target) {
    const Stream *s = &r->streams[target];
    const Target *t = s->target;
    Digest expected = s->striped ? t->image.stripe_hash : target_expected_hash(t);
    Digest actual = s->striped ? stripes_result(&s->hash, &t->image.hash) : sha256_result(&s->hash);

    return digest_equal(&actual, &expected) || (t->is_altered && digest_equal(&actual, &t->altered));
}

Digest readback_digest(const Readback *r, size_t target) {
    const Stream *s = &r->streams[target];

    return s->striped ? s->target->image.hash : sha256_result(&s->hash);
}
