#include "recovery/block/ranges.h"

#include <ctype.h>

#define HASH_CHUNK_SIZE ((size_t) 256 * 1024)
#define TRANSFER_SIZE_MAX ((size_t) 1 << 30)

/* Reads a number that is followed by the given character. */
static bool take_number(const char **text, char terminator, uint32_t *ret) {
    char *end;

    if (!isdigit((unsigned char) **text))
        return false;

    unsigned long long value = strtoull(*text, &end, 10);
    *ret = (uint32_t) value;
    *text = end + 1;
    return value <= UINT32_MAX && *end == terminator;
}

int ranges_parse(const char *text, RangeSet *ret, Error *error) {
    const char *at = strempty(text);
    uint32_t left, start, end;
    bool valid = take_number(&at, ',', &left) && left > 0 && left % 2 == 0;

    for (; valid && left > 0; left -= 2) {
        valid = take_number(&at, ',', &start) && take_number(&at, left > 2 ? ',' : 0, &end) && start < end;
        if (valid)
            ranges_add(ret, start, end);
    }
    return valid ? 0 : error_set(error, ERROR_GENERIC, "'%.60s' is not a range set", strempty(text));
}

void ranges_add(RangeSet *set, uint32_t start, uint32_t end) {
    *APPEND(set->ranges, set->n_ranges) = (Range){start, end};
    set->blocks += end - start;
    set->end = MAX(set->end, end);
}

void ranges_done(RangeSet *set) {
    free(set->ranges);
    *set = (RangeSet){0};
}

bool ranges_next(RangeCursor *c, size_t max_size, uint64_t *ret_offset, size_t *ret_size) {
    if (c->index == c->set->n_ranges)
        return false;

    const Range *range = &c->set->ranges[c->index];
    uint32_t start = range->start + c->used, count = (uint32_t) MIN(range->end - start, max_size / RANGE_BLOCK_SIZE);
    *ret_offset = start * RANGE_BLOCK_SIZE;
    *ret_size = (size_t) (count * RANGE_BLOCK_SIZE);
    c->used += count;
    if (start + count == range->end)
        *c = (RangeCursor){c->set, c->index + 1, 0};
    return true;
}

int ranges_read(const RangeSet *set, const Device *d, uint8_t *data, Error *error) {
    uint64_t offset;
    size_t size;

    for (RangeCursor c = {.set = set}; ranges_next(&c, TRANSFER_SIZE_MAX, &offset, &size); data += size)
        if (device_read(d, offset, data, size, error) < 0)
            return -1;
    return 0;
}

int ranges_write(const RangeSet *set, const Device *d, const uint8_t *data, Error *error) {
    uint64_t offset;
    size_t size;

    for (RangeCursor c = {.set = set}; ranges_next(&c, TRANSFER_SIZE_MAX, &offset, &size); data += size)
        if (device_write(d, offset, data, size, error) < 0)
            return -1;
    return 0;
}

void ranges_scatter(const RangeSet *set, uint8_t *buffer, const uint8_t *data) {
    uint64_t offset;
    size_t size;

    for (RangeCursor c = {.set = set}; ranges_next(&c, TRANSFER_SIZE_MAX, &offset, &size); data += size)
        memcpy(buffer + offset, data, size);
}

int ranges_hash(const RangeSet *set, const Device *d, Sha1 *ret, Error *error) {
    _cleanup_free_ uint8_t *chunk = xmalloc((size_t) MIN(set->blocks * RANGE_BLOCK_SIZE, HASH_CHUNK_SIZE));
    struct sha1_ctx context;
    uint64_t offset;
    size_t size;

    sha1_init(&context);
    for (RangeCursor c = {.set = set}; ranges_next(&c, HASH_CHUNK_SIZE, &offset, &size);) {
        if (device_read(d, offset, chunk, size, error) < 0)
            return -1;
        sha1_update(&context, size, chunk);
    }
    *ret = sha1_finish(&context);
    return 0;
}

BlockMap block_map_new(uint32_t limit) {
    size_t size = limit / 8 + 1;

    return (BlockMap){NEW(uint8_t, size), size};
}

void block_map_add(BlockMap *map, const RangeSet *set) {
    for (size_t i = 0; i < set->n_ranges; i++)
        for (uint32_t block = set->ranges[i].start; block < set->ranges[i].end; block++)
            map->bits[block / 8] |= (uint8_t) (1u << block % 8);
}

bool block_map_has_any(const BlockMap *map, const RangeSet *set) {
    for (size_t i = 0; i < set->n_ranges; i++)
        for (uint32_t block = set->ranges[i].start; block < set->ranges[i].end; block++)
            if (map->bits[block / 8] >> block % 8 & 1)
                return true;
    return false;
}
