#include "codec/repatch.h"

#include "base/text.h"
#include "codec/bspatch.h"

#define READ_SIZE ((size_t) (256 * KIB))

/* Runs one stage on what is written to it. */
typedef struct Runner {
    Sink input, job_output;
    Sink *next;
    Gate *gate;
    const RecipeStage *stage;
    size_t index;
    uint64_t taken, given; /* by the current step */
    Buffer packed;
    Decoder *decoder;
    Packer *packer;
} Runner;

typedef struct Chain {
    Runner runners[RECIPE_LAYERS + 1];
    size_t n;
    Gate *gate;
} Chain;

typedef struct HashSink {
    Sink sink, *next;
    Sha256 hash;
} HashSink;

static int fail_different(uint32_t formats, Error *error) {
    _cleanup_(buffer_done) Buffer libraries = {0};

    for (PackFormat f = 0; f < N_PACK_FORMATS; f++)
        if (formats >> f & 1 && f != PACK_DEFLATE)
            buffer_printf(&libraries, "%s%s %s", libraries.size > 0 ? " or " : "", pack_format_library(f),
                          strempty(pack_format_version(f)));
    if (libraries.size == 0)
        return error_set(error, ERROR_OPERATION, "its output does not match the hash in its recipe");
    return error_set(error, ERROR_SOURCE, "%s compressed the data to other bytes than the image has",
                     buffer_string(&libraries));
}

static int fail_job_size(const RecipeStep *s, Error *error) {
    if (s->action == RECIPE_PACK)
        return fail_different(1u << s->job.packing.format, error);
    return error_set(error, ERROR_OPERATION, "the source unpacks to another size than its recipe says");
}

static int runner_on_job_output(Sink *sink, const void *data, size_t size, Error *error) {
    Runner *r = CONTAINER_OF(sink, Runner, job_output);
    const RecipeStep *s = &r->stage->steps[r->index];
    size_t skipped = r->given < s->skip ? (size_t) MIN(s->skip - r->given, size) : 0;

    r->given += size;
    if (r->given > s->skip + recipe_step_output(s))
        return fail_job_size(s, error);
    return size > skipped ? r->next->write(r->next, (const uint8_t *) data + skipped, size - skipped, error) : 0;
}

/* Runs the steps that need no input. */
static int runner_insert(Runner *r, Error *error) {
    for (; r->index < r->stage->n && r->stage->steps[r->index].action == RECIPE_INSERT; r->index++) {
        const PackJob *job = &r->stage->steps[r->index].job;

        if (r->next->write(r->next, job->hints, job->hints_size, error) < 0)
            return -1;
    }
    return 0;
}

static int runner_unpack(Runner *r, const PackJob *job, const uint8_t *data, size_t size, Error *error) {
    if (job->packing.format == PACK_LZ4) {
        buffer_append(&r->packed, data, size);
        return r->packed.size < job->packed_size ? 0 : unpack_all(job, r->packed.data, &r->job_output, error);
    }
    if (!r->decoder && decoder_new(pack_format_compression(job->packing.format), NULL, 0, &r->decoder, error) < 0)
        return -1;
    return decoder_push(r->decoder, data, size, &r->job_output, error);
}

static int runner_feed(Runner *r, const RecipeStep *s, const uint8_t *data, size_t size, Error *error) {
    switch (s->action) {
    case RECIPE_COPY:
        return r->next->write(r->next, data, size, error);
    case RECIPE_UNPACK:
        return runner_unpack(r, &s->job, data, size, error);
    case RECIPE_PACK:
        if (!r->packer && packer_new(&s->job, &r->job_output, &r->packer, error) < 0)
            return -1;
        return packer_write(r->packer, data, size, error);
    default:
        return 0;
    }
}

static void runner_release(Runner *r) {
    packer_free(TAKE_PTR(r->packer));
    decoder_free(TAKE_PTR(r->decoder));
    buffer_done(&r->packed);
}

/* recipe_decode() saw to it that no more arrives than the steps take. */
static int runner_on_input(Sink *sink, const void *data, size_t size, Error *error) {
    Runner *r = CONTAINER_OF(sink, Runner, input);

    for (size_t done = 0, n; done < size; done += n) {
        const RecipeStep *s = &r->stage->steps[r->index];

        n = (size_t) MIN(MIN(size - done, READ_SIZE), recipe_step_input(s) - r->taken);
        /* A compressor may take in much before it puts anything out. */
        if (gate_pass(r->gate, error) < 0 || runner_feed(r, s, (const uint8_t *) data + done, n, error) < 0)
            return -1;
        r->taken += n;
        if (r->taken < recipe_step_input(s))
            continue;
        if (s->action >= RECIPE_UNPACK && r->given != s->skip + recipe_step_output(s))
            return fail_job_size(s, error);
        runner_release(r);
        r->taken = r->given = 0;
        r->index++;
        if (runner_insert(r, error) < 0)
            return -1;
    }
    return 0;
}

/* From the last stage backwards, so that each is ready for what the one before inserts. */
static int chain_start(Chain *c, const RecipeStage *stages, size_t n, Sink *out, Error *error) {
    for (c->n = n; n-- > 0; out = &c->runners[n].input) {
        c->runners[n] = (Runner){{runner_on_input}, {runner_on_job_output}, out, c->gate, .stage = &stages[n]};
        if (runner_insert(&c->runners[n], error) < 0)
            return -1;
    }
    return 0;
}

static void chain_done(Chain *c) {
    for (size_t i = 0; i < c->n; i++)
        runner_release(&c->runners[i]);
}

static int unpack_source(const Recipe *r, Source *old, Gate *gate, Buffer *text, Error *error) {
    BufferSink sink = buffer_sink(text, SIZE_MAX);
    _cleanup_(chain_done) Chain chain = {.gate = gate};
    _cleanup_free_ uint8_t *chunk = xmalloc(READ_SIZE);

    /* In one piece, since growing it could hold it twice. */
    buffer_extend(text, (size_t) stage_output(&r->source[RECIPE_LAYERS]));
    buffer_truncate(text, 0);
    if (chain_start(&chain, r->source, ELEMENTSOF(r->source), &sink.sink, error) < 0)
        return -1;
    for (uint64_t at = 0; at < old->size; at += READ_SIZE) {
        size_t n = (size_t) MIN(old->size - at, READ_SIZE);

        if (old->read(old, at, chunk, n, error) < 0 || runner_on_input(&chain.runners[0].input, chunk, n, error) < 0)
            return -1;
    }
    return 0;
}

static int hash_sink_write(Sink *sink, const void *data, size_t size, Error *error) {
    HashSink *h = CONTAINER_OF(sink, HashSink, sink);

    sha256_update(&h->hash, size, data);
    return h->next->write(h->next, data, size, error);
}

static int make_target(const Recipe *r, const Buffer *text, const uint8_t *patch, size_t size, Gate *gate, Sink *sink,
                       Error *error) {
    MemorySource old = memory_source(text->data, text->size);
    HashSink out = {.sink = {hash_sink_write}, .next = sink};
    _cleanup_(chain_done) Chain chain = {.gate = gate};

    sha256_init(&out.hash);
    if (chain_start(&chain, r->target, RECIPE_LAYERS, &out.sink, error) < 0 ||
        bspatch(&old.source, patch, size, stage_input(&r->target[0]), &chain.runners[0].input, error) < 0)
        return -1;

    Digest actual = sha256_result(&out.hash);
    return digest_equal(&actual, &r->output_hash) ? 0 : fail_different(stages_formats(r->target, RECIPE_LAYERS), error);
}

int repatch(Source *old, const uint8_t *data, size_t size, uint64_t new_size, uint64_t memory_max, Gate *gate,
            Sink *sink, Error *error) {
    _cleanup_(buffer_done) Buffer encoded = {0}, text = {0};
    _cleanup_(recipe_done) Recipe recipe = {0};
    BufferSink to_encoded = buffer_sink(&encoded, RECIPE_SIZE_MAX);

    if (size < REPATCH_HEADER_SIZE || memcmp(data, REPATCH_MAGIC, 4) != 0 ||
        read_le(data + 4, 4) > size - REPATCH_HEADER_SIZE)
        return error_set(error, ERROR_OPERATION, "the data does not start with a recipe");

    size_t patch_at = REPATCH_HEADER_SIZE + (size_t) read_le(data + 4, 4);
    if (decode_all(COMPRESSION_BROTLI, data + REPATCH_HEADER_SIZE, patch_at - REPATCH_HEADER_SIZE, &to_encoded.sink,
                   error) < 0 ||
        recipe_decode(&encoded, old->size, new_size, &recipe, error) < 0)
        return -1;
    if (recipe_memory(&recipe) > memory_max)
        return error_set(error, ERROR_SOURCE, "it needs %s of memory here, and the manifest allows it %s",
                         format_size(recipe_memory(&recipe)).s, format_size(memory_max).s);
    if (unpack_source(&recipe, old, gate, &text, error) < 0)
        return -1;
    return make_target(&recipe, &text, data + patch_at, size - patch_at, gate, sink, error);
}
