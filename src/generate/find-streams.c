/* Finds gzip, zip, zlib, zstd, xz and LZ4 data by its headers, wherever it is. So a kernel's own payload, each part
 * of an initrd and the blocks of most kinds of squashfs need no more knowledge than that. */
#include <lzma.h>

#include "generate/deflates.h"
#include "generate/find-chunks.h"

#define SEGMENT_SIZE (8 * MIB)
/* No header that is longer is read. */
#define HEADER_SIZE_MAX (16 * KIB)
#define READ_SIZE ((size_t) (256 * KIB))

#define LZ4_LEGACY_BLOCK_MAX ((size_t) (8 * MIB))
#define LZ4_BLOCK_STORED (UINT32_C(1) << 31)
#define ZSTD_WINDOW_LOG_MIN 10
#define XZ_BLOCK_OFFSET 12

enum {
    LZ4_HAS_CONTENT_SIZE = 0x08,
    LZ4_HAS_BLOCK_CHECKSUMS = 0x10,
    ZSTD_HAS_CHECKSUM = 0x04,
    ZSTD_SINGLE_SEGMENT = 0x20,
    ZSTD_HAS_SIZE = 0xc0,
    GZIP_SLOWEST = 2,
    GZIP_FASTEST = 4,
    LZMA2_NEW_PROPERTIES = 0xc0,
};

typedef struct Search {
    const ChunkFinder *finder;
    Chunks *segments;
} Search;

/* Decodes up to the end of the stream, and keeps no more than plain_max. False at damage. */
static bool measure_stream(const ChunkFinder *f, Chunk *c, Buffer *plain) {
    _cleanup_(decoder_freep) Decoder *d = NULL;
    Error damage;

    if (decoder_new_within(pack_format_compression(c->packing.format), f->data, c->start, &d, &damage) < 0)
        return false;
    for (ssize_t n = (ssize_t) READ_SIZE; n == (ssize_t) READ_SIZE;) {
        buffer_truncate(plain, c->plain_size > f->plain_max ? 0 : c->plain_size);
        n = decoder_read(d, buffer_extend(plain, READ_SIZE), READ_SIZE, &damage);
        if (n < 0 || c->plain_size + (size_t) n > CHUNK_SIZE_MAX)
            return false;
        c->plain_size += (size_t) n;
    }
    c->packed_size = (size_t) MIN(decoder_position(d) - c->start, CHUNK_SIZE_MAX + 1);
    return c->plain_size > 0 && c->packed_size >= STREAM_SIZE_MIN && c->packed_size <= CHUNK_SIZE_MAX;
}

/* If a stream starts there, moves *next to its end. */
static int try_stream(ChunkFinder *f, uint64_t start, Packing packing, bool is_gzip, uint64_t *next, Error *error) {
    _cleanup_(buffer_done) Buffer plain = {0};
    Chunk c = {.start = start, .packing = packing};
    uint8_t size[4];

    if (start >= f->data->size || !measure_stream(f, &c, &plain))
        return 0;
    /* Bare deflate has no checksum, and may have run on into something else. */
    if (is_gzip) {
        if (start + c.packed_size + 8 > f->data->size)
            return 0;
        if (f->data->read(f->data, start + c.packed_size + 4, size, sizeof(size), error) < 0)
            return -1;
        if (read_le(size, 4) != c.plain_size)
            return 0;
    }
    *next = start + c.packed_size;
    return chunk_finder_add(f, c, plain.data, error);
}

/* Each block follows its size, and is a chunk of its own. */
static int try_lz4_blocks(ChunkFinder *f, uint64_t at, size_t block_max, size_t trailer, uint64_t *next, Error *error) {
    for (uint8_t field[4]; at + sizeof(field) <= f->data->size;) {
        if (f->data->read(f->data, at, field, sizeof(field), error) < 0)
            return -1;

        Extent place = {at + sizeof(field), read_le(field, 4) % LZ4_BLOCK_STORED};
        if (place.count == 0 || place.count > 2 * block_max)
            break;
        if (read_le(field, 4) < LZ4_BLOCK_STORED) {
            int r = chunk_finder_try_lz4(f, place, block_max, PACK_AT_ONCE, NULL, error);
            if (r <= 0)
                return r;
            *next = extent_end(place);
        }
        at = extent_end(place) + trailer;
    }
    return 0;
}

static Packing read_zstd_header(const uint8_t *header) {
    unsigned flags = header[4], window_log = ZSTD_WINDOW_LOG_MIN + header[5] / 8u;
    Packing p = {.format = PACK_ZSTD, .level = 1, .check = !!(flags & ZSTD_HAS_CHECKSUM)};

    p.flags = flags & (ZSTD_SINGLE_SEGMENT | ZSTD_HAS_SIZE) ? PACK_SIZED : 0;
    /* The decoder turns down a larger one. */
    p.window = flags & ZSTD_SINGLE_SEGMENT ? 0 : UINT32_C(1) << MIN(window_log, DECODER_WINDOW_LOG_MAX);
    return p;
}

/* From the header of the first block, and that of its first piece of LZMA data. */
static bool read_xz_header(const uint8_t *header, size_t size, Packing *ret) {
    lzma_filter filters[LZMA_FILTERS_MAX + 1];
    const uint8_t *start = header + XZ_BLOCK_OFFSET;
    lzma_block block = {
        .check = header[7] % 16, .header_size = lzma_block_header_size_decode(*start), .filters = filters};

    if (*start == 0 || XZ_BLOCK_OFFSET + block.header_size + 6 > size ||
        lzma_block_header_decode(&block, NULL, start) != LZMA_OK)
        return false;

    const uint8_t *piece = start + block.header_size;
    *ret = (Packing){.format = PACK_XZ,
                     .mode = block.compressed_size == LZMA_VLI_UNKNOWN ? PACK_STREAMED : PACK_AT_ONCE,
                     .check = block.check,
                     .tuning = piece[0] >= LZMA2_NEW_PROPERTIES
                                   ? piece[5]
                                   : (LZMA_PB_DEFAULT * 5 + LZMA_LP_DEFAULT) * 9 + LZMA_LC_DEFAULT};
    for (lzma_filter *filter = filters; filter->id != LZMA_VLI_UNKNOWN; free(filter++->options))
        if (filter->id == LZMA_FILTER_LZMA2)
            ret->window = ((lzma_options_lzma *) filter->options)->dict_size;
        else
            ret->filter = (uint8_t) filter->id;
    return ret->window <= DECODER_WINDOW_MAX;
}

static int try_deflate(ChunkFinder *f, uint64_t at, const uint8_t *header, size_t size, uint64_t *next, Error *error) {
    size_t header_size = deflate_header_size(header, size);
    Packing p = {.format = PACK_DEFLATE, .level = 6, .mode = PACK_STREAMED, .window = 32 * KIB};
    bool is_gzip = header[0] == 0x1f;

    if (header_size == 0)
        return 0;
    if (header[0] == 0x78) {
        p.format = PACK_ZLIB;
        header_size = 0;
    }
    if (is_gzip && (header[8] == GZIP_SLOWEST || header[8] == GZIP_FASTEST))
        p.level = header[8] == GZIP_SLOWEST ? 9 : 1;
    return try_stream(f, at + header_size, p, is_gzip, next, error);
}

/* There are at least STREAM_SIZE_MIN bytes. */
static int try_header(ChunkFinder *f, uint64_t at, const uint8_t *header, size_t size, uint64_t *next, Error *error) {
    Packing p;

    if (memcmp(header, "\x28\xb5\x2f\xfd", 4) == 0)
        return try_stream(f, at, read_zstd_header(header), false, next, error);
    if (memcmp(header, "\xfd\x37zXZ", 6) == 0)
        return read_xz_header(header, size, &p) ? try_stream(f, at, p, false, next, error) : 0;
    if (memcmp(header, "\x02\x21\x4c\x18", 4) == 0)
        return try_lz4_blocks(f, at + 4, LZ4_LEGACY_BLOCK_MAX, 0, next, error);
    if (memcmp(header, "\x04\x22\x4d\x18", 4) == 0)
        return try_lz4_blocks(f, at + (header[4] & LZ4_HAS_CONTENT_SIZE ? 15 : 7),
                              (size_t) 256 << (header[5] >> 3 & 14), header[4] & LZ4_HAS_BLOCK_CHECKSUMS ? 4 : 0, next,
                              error);
    return try_deflate(f, at, header, size, next, error);
}

static int search_segment(ChunkFinder *f, uint64_t start, Error *error) {
    static const bool opens_header[256] = {
        [0x02] = true, [0x04] = true, [0x1f] = true, [0x28] = true, ['P'] = true, [0x78] = true, [0xfd] = true};
    _cleanup_(buffer_done) Buffer window = {0};

    if (source_append(f->data, (Extent){start, MIN(f->data->size - start, SEGMENT_SIZE + HEADER_SIZE_MAX)}, &window,
                      error) < 0)
        return -1;
    for (uint64_t at = 0; at < SEGMENT_SIZE && at + STREAM_SIZE_MIN <= window.size;) {
        uint64_t next = start + at + 1;

        if (opens_header[window.data[at]] &&
            try_header(f, start + at, window.data + at, window.size - (size_t) at, &next, error) < 0)
            return -1;
        at = next - start;
    }
    return 0;
}

static int search_task(void *userdata, size_t index, Error *error) {
    const Search *s = userdata;
    ChunkFinder f = {s->finder->data, s->finder->spool, s->finder->plain_max, {0}};
    int r = search_segment(&f, index * SEGMENT_SIZE, error);

    s->segments[index] = f.found;
    return r;
}

int find_streams(ChunkFinder *f, const Workers *workers, Error *error) {
    size_t n = (size_t) DIV_ROUND_UP(f->data->size, SEGMENT_SIZE);
    _cleanup_free_ Chunks *segments = NEW(Chunks, n);
    int r = workers_run(workers, NULL, n, search_task, &(Search){f, segments}, error);

    for (Chunks *segment = segments; segment < segments + n; free(segment++->items))
        for (size_t i = 0; i < segment->n; i++)
            *APPEND(f->found.items, f->found.n) = segment->items[i];
    return r;
}
