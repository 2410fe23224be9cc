#include "build-config.h"

#include "codec/pack-backend.h"

#define DECODER_STATE (256 * KIB)

static const struct {
    const char *name, *library;
    Compression compression;
    uint32_t level_min, level_max;
} formats[N_PACK_FORMATS] = {
    [PACK_LZ4] = {"lz4", "liblz4", COMPRESSION_NONE, 0, 12},
    [PACK_ZSTD] = {"zstd", "libzstd", COMPRESSION_ZSTD, 1, 22},
    [PACK_XZ] = {"xz", "liblzma", COMPRESSION_XZ, 0, 9},
    [PACK_ZLIB] = {"zlib", "zlib", COMPRESSION_ZLIB, 1, 9},
    /* Packing it is our own work; zlib only unpacks. */
    [PACK_DEFLATE] = {"deflate", "zlib", COMPRESSION_DEFLATE, 1, 9},
};

static const PackBackend *const backends[N_PACK_FORMATS] = {
    [PACK_XZ] = &pack_xz,
#if HAVE_LZ4
    [PACK_LZ4] = &pack_lz4,
#endif
#if HAVE_ZSTD
    [PACK_ZSTD] = &pack_zstd,
#endif
#if HAVE_ZLIB
    [PACK_ZLIB] = &pack_zlib, [PACK_DEFLATE] = &pack_deflate,
#endif
};

const char *pack_format_name(PackFormat f) {
    return formats[f].name;
}

const char *pack_format_library(PackFormat f) {
    return formats[f].library;
}

const char *pack_format_version(PackFormat f) {
    return backends[f] ? backends[f]->version() : NULL;
}

Compression pack_format_compression(PackFormat f) {
    return formats[f].compression;
}

bool packing_equal(const Packing *a, const Packing *b) {
    return memcmp(a->fields, b->fields, sizeof(a->fields)) == 0;
}

void packing_encode(const Packing *p, Buffer *out) {
    for (size_t i = 0; i < ELEMENTSOF(p->fields); i++)
        varint_append(out, p->fields[i]);
}

static bool packing_is_valid(const Packing *p) {
    if (p->format >= N_PACK_FORMATS || p->mode >= N_PACK_MODES || (p->format == PACK_LZ4 && p->mode == PACK_STREAMED) ||
        (p->format == PACK_LZ4 && p->mode == PACK_IN_JOBS) || (p->format != PACK_LZ4 && p->mode == PACK_TO_FIT))
        return false;
    return p->level >= formats[p->format].level_min && p->level <= formats[p->format].level_max &&
           p->flags <= (PACK_SIZED | PACK_EXTREME) && p->window <= DECODER_WINDOW_MAX &&
           MAX(p->check, MAX(p->filter, p->tuning)) <= UINT8_MAX;
}

Packing packing_decode(ByteReader *r) {
    Packing p;

    for (size_t i = 0; i < ELEMENTSOF(p.fields); i++)
        p.fields[i] = (uint32_t) byte_reader_number(r, UINT32_MAX);
    r->failed |= !packing_is_valid(&p);
    return r->failed ? (Packing){0} : p;
}

static size_t slice_size(const PackJob *job) {
    bool streams = job->packing.mode == PACK_STREAMED || job->packing.mode == PACK_IN_JOBS;

    return streams ? MIN(job->plain_size, PACK_SLICE_SIZE) : job->plain_size;
}

uint64_t pack_memory(const PackJob *job) {
    const PackBackend *backend = backends[job->packing.format];

    return slice_size(job) + (backend ? backend->memory(job) : 0);
}

uint64_t unpack_memory(const PackJob *job) {
    uint32_t window = job->packing.window;

    if (job->packing.format == PACK_LZ4)
        return (uint64_t) job->packed_size + job->plain_size;
    return (window > 0 ? MIN(job->plain_size, window) : job->plain_size) + DECODER_STATE;
}

static int check_available(PackFormat f, Error *error) {
    if (!backends[f])
        return error_advise(error, ERROR_OPERATION, "use a build that has it", "this build lacks %s",
                            formats[f].library);
    return 0;
}

int packer_fail(const Packer *p, Error *error) {
    return error_advise(error, ERROR_SOURCE, "free some memory, or use a payload made without --recompress",
                        "%s cannot compress with the payload's settings", formats[p->job->packing.format].library);
}

int packer_new(const PackJob *job, Sink *out, Packer **ret, Error *error) {
    if (check_available(job->packing.format, error) < 0)
        return -1;

    _cleanup_(packer_freep) Packer *p = NEW(Packer, 1);
    const PackBackend *backend = backends[job->packing.format];
    *p = (Packer){.job = job, .out = out, .left = job->plain_size};
    if (backend->open && backend->open(p, error) < 0)
        return -1;
    *ret = TAKE_PTR(p);
    return 0;
}

int packer_write(Packer *p, const void *data, size_t size, Error *error) {
    size_t full = slice_size(p->job);

    for (size_t done = 0, n; done < size; done += n) {
        n = MIN(size - done, full - p->slice.size);
        buffer_append(&p->slice, (const uint8_t *) data + done, n);
        p->left -= n;
        if (p->slice.size < full && p->left > 0)
            continue;
        if (backends[p->job->packing.format]->step(p, error) < 0)
            return -1;
        buffer_truncate(&p->slice, 0);
    }
    return 0;
}

void packer_free(Packer *p) {
    if (!p)
        return;
    if (p->state)
        backends[p->job->packing.format]->close(p->state);
    buffer_done(&p->slice);
    free(p);
}

int pack_all(const PackJob *job, const void *plain, Sink *out, Error *error) {
    _cleanup_(packer_freep) Packer *p = NULL;

    return packer_new(job, out, &p, error) < 0 ? -1 : packer_write(p, plain, job->plain_size, error);
}

int unpack_all(const PackJob *job, const uint8_t *packed, Sink *out, Error *error) {
    if (check_available(job->packing.format, error) < 0)
        return -1;
#if HAVE_LZ4
    if (job->packing.format == PACK_LZ4)
        return unpack_lz4(job, packed, out, error);
#endif
    return decode_all(formats[job->packing.format].compression, packed, job->packed_size, out, error);
}
