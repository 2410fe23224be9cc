#include "generate/deflates.h"

#include "codec/deflate.h"
#include "codec/puff.h"

#define SEGMENT_BLOCKS ((size_t) 2048)
/* No header or deflate block that is longer is found. */
#define LOOKAHEAD ((size_t) (512 * KIB))
#define PUFF_SIZE_USEFUL_MAX MIB
#define GZIP_TEXT_MAX 4096

enum {
    GZIP_HEADER_CRC = 2,
    GZIP_EXTRA = 4,
    GZIP_NAME = 8,
    GZIP_COMMENT = 16,
    GZIP_RESERVED = 0xe0,
};

/* Finds the streams that start in one segment of the view, and follows each to its end. */
typedef struct Scanner {
    const View *view;
    bool android;
    uint64_t start; /* of the window, in bytes */
    Buffer window, puff;
    Deflates *found;
} Scanner;

typedef struct Search {
    const View *view;
    bool android;
    Deflates *segments;
} Search;

static void scanner_done(Scanner *s) {
    buffer_done(&s->window);
    buffer_done(&s->puff);
}

/* Makes the window hold LOOKAHEAD bytes from the offset on, or all that there are. */
static int look_at(Scanner *s, uint64_t offset, Error *error) {
    uint64_t end = MIN(offset + LOOKAHEAD, (uint64_t) s->view->n * BLOCK), first = offset / BLOCK;

    if (s->window.data && offset >= s->start && end <= s->start + s->window.size)
        return 0;
    s->start = first * BLOCK;
    buffer_truncate(&s->window, 0);
    return view_read(s->view, (Extent){first, MIN(4 * LOOKAHEAD / BLOCK, s->view->n - first)}, &s->window, error);
}

static size_t gzip_header_size(const uint8_t *data, size_t size) {
    size_t at = 10 + (data[3] & GZIP_EXTRA ? 2 + (size_t) read_le(data + 10, 2) : 0);

    for (unsigned flag = GZIP_NAME; flag <= GZIP_COMMENT && at < size; flag *= 2)
        if (data[3] & flag)
            at += strnlen((const char *) data + at, MIN(size - at, GZIP_TEXT_MAX)) + 1;
    return at + (data[3] & GZIP_HEADER_CRC ? 2 : 0);
}

size_t deflate_header_size(const uint8_t *data, size_t size) {
    if (data[0] == 0x78 && (0x7800 + data[1]) % 31 == 0 && !(data[1] & 0x20))
        return 2;
    if (data[0] == 0x1f && data[1] == 0x8b && data[2] == 8 && !(data[3] & GZIP_RESERVED))
        return gzip_header_size(data, size);
    if (memcmp(data, "PK\3\4", 4) == 0 && read_le(data + 8, 2) == 8)
        return 30 + (size_t) (read_le(data + 26, 2) + read_le(data + 28, 2));
    return 0;
}

/* Moves *bit past the block there, and notes it if it can be puffed. False at damage. */
static bool read_block(Scanner *s, uint64_t *bit, Sha256 *hash, bool *ret_final) {
    const uint8_t *data = s->window.data + (*bit / 8 - s->start);
    size_t size = (size_t) MIN(s->start + s->window.size - *bit / 8, LOOKAHEAD);
    uint64_t at = *bit % 8, base = *bit - at;
    unsigned head = low_bits(peek_bits(data, size, at), 3);

    if (head >> 1 == BLOCK_STORED) {
        at = ROUND_UP(at + 3, 8);
        uint64_t lengths = peek_bits(data, size, at), length = low_bits(lengths, 16);
        at += 32 + 8 * length;
        if (length != low_bits(~lengths >> 16, 16) || at > (uint64_t) size * 8)
            return false;
    } else {
        buffer_truncate(&s->puff, 0);
        PuffResult result = puff_block(data, size, &at, &s->puff);
        if (result == PUFF_INVALID)
            return false;
        if (result == PUFF_EXACT && s->puff.size <= PUFF_SIZE_USEFUL_MAX &&
            !(s->android && puff_trips_android(data, size, *bit - base, at)))
            *APPEND(s->found->items, s->found->n) = (Deflate){*bit, base + at, 0, s->puff.size};
    }
    sha256_update(hash, (size_t) DIV_ROUND_UP(at, 8), data);
    *bit = base + at;
    *ret_final = head & 1;
    return true;
}

/* If a stream starts there, moves *next to its end. The sound start of a damaged one counts too. */
static int follow_stream(Scanner *s, uint64_t start, uint64_t *next, Error *error) {
    size_t first = s->found->n;
    uint64_t bit = start * 8, previous = bit;
    Sha256 hash;

    sha256_init(&hash);
    for (bool final = false; !final;) {
        uint64_t current = bit;

        if (look_at(s, bit / 8, error) < 0)
            return -1;
        if (!read_block(s, &bit, &hash, &final)) {
            /* Any bytes decode for a while, so the block before may have run on into the next file. */
            bit = previous;
            if (s->found->n > first && s->found->items[s->found->n - 1].first_bit == previous)
                s->found->n--;
            break;
        }
        previous = current;
    }

    if (bit / 8 - start < STREAM_SIZE_MIN)
        s->found->n = first;
    if (s->found->n == first)
        return 0;

    Digest digest = sha256_result(&hash);
    for (size_t i = first; i < s->found->n; i++)
        s->found->items[i].stream = read_le(digest.bytes, 8);
    *next = DIV_ROUND_UP(bit, 8);
    return 0;
}

static int search_task(void *userdata, size_t index, Error *error) {
    const Search *search = userdata;
    _cleanup_(scanner_done)
        Scanner s = {.view = search->view, .android = search->android, .found = &search->segments[index]};
    uint64_t size = (uint64_t) s.view->n * BLOCK, at = (uint64_t) index * SEGMENT_BLOCKS * BLOCK;
    uint64_t end = MIN(at + SEGMENT_BLOCKS * BLOCK, size - STREAM_SIZE_MIN);

    while (at < end) {
        size_t header = 0;

        if (look_at(&s, at, error) < 0)
            return -1;
        for (uint64_t stop = MIN(at + LOOKAHEAD / 2, end); at < stop && header == 0; at++)
            header = deflate_header_size(s.window.data + (at - s.start), (size_t) (s.start + s.window.size - at));
        if (header > 0 && at - 1 + header < size && follow_stream(&s, at - 1 + header, &at, error) < 0)
            return -1;
    }
    return 0;
}

int deflates_find(const View *v, bool android, const Workers *workers, Deflates *ret, Error *error) {
    size_t n = DIV_ROUND_UP(v->n, SEGMENT_BLOCKS);
    _cleanup_free_ Deflates *segments = NEW(Deflates, n);
    int r = workers_run(workers, NULL, n, search_task, &(Search){v, android, segments}, error);
    uint64_t end_bit = 0;

    *ret = (Deflates){0};
    for (Deflates *segment = segments; segment < segments + n; deflates_done(segment++))
        for (size_t i = 0; i < segment->n; i++)
            /* What seemed to start inside an earlier segment's stream was chance. */
            if (segment->items[i].first_bit >= end_bit) {
                *APPEND(ret->items, ret->n) = segment->items[i];
                end_bit = segment->items[i].end_bit;
            }
    return r;
}

static uint64_t *sorted_streams(const Deflates *d) {
    uint64_t *streams = NEW(uint64_t, d->n);

    for (size_t i = 0; i < d->n; i++)
        streams[i] = d->items[i].stream;
    qsort(streams, d->n, sizeof(uint64_t), compare_u64);
    return streams;
}

static void drop_streams(Deflates *d, const uint64_t *streams, size_t n_streams) {
    size_t kept = 0;

    for (size_t i = 0; i < d->n; i++)
        if (!bsearch(&d->items[i].stream, streams, n_streams, sizeof(uint64_t), compare_u64))
            d->items[kept++] = d->items[i];
    d->n = kept;
}

void deflates_drop_common(Deflates *a, Deflates *b) {
    _cleanup_free_ uint64_t *in_a = sorted_streams(a), *in_b = sorted_streams(b);
    size_t n_in_a = a->n;

    drop_streams(a, in_b, b->n);
    drop_streams(b, in_a, n_in_a);
}

size_t deflates_from(const Deflates *d, uint64_t position) {
    size_t low = 0;

    for (size_t high = d->n; low < high;) {
        size_t middle = low + (high - low) / 2;
        if (d->items[middle].first_bit < position * BLOCK_BITS)
            low = middle + 1;
        else
            high = middle;
    }
    return low;
}

void deflates_done(Deflates *d) {
    free(d->items);
    *d = (Deflates){0};
}
