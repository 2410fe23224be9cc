#include "storage/erase-blocks.h"

#include "base/memory.h"

#define MEMORY_MAX (2 * MIB)

static size_t count_held(const EraseBlocks *e) {
    return MAX(MIN(MEMORY_MAX / e->block_size, ERASE_BLOCKS_HELD), 2);
}

/* What cannot be read is most likely about to be overwritten, and the read-back tells if it was not. */
static void load(const EraseBlocks *e, HeldBlock *b, size_t from, size_t to) {
    Error ignored;

    if (from < to && e->read(e->userdata, b->number * e->block_size + from, b->data + from, to - from, &ignored) < 0)
        memset(b->data + from, ERASED, to - from);
}

static void complete(const EraseBlocks *e, HeldBlock *b) {
    load(e, b, 0, b->from);
    load(e, b, b->to, e->block_size);
    b->from = 0;
    b->to = e->block_size;
}

static int release(const EraseBlocks *e, HeldBlock *b, Error *error) {
    if (b->to == 0)
        return 0;
    complete(e, b);
    if (e->replace(e->userdata, b->number, b->data, error) < 0)
        return -1;
    b->from = b->to = 0;
    b->used = 0;
    return 0;
}

static HeldBlock *hold(EraseBlocks *e, uint64_t number, Error *error) {
    HeldBlock *oldest = e->held;

    for (HeldBlock *b = e->held; b < e->held + count_held(e); b++) {
        if (b->to > 0 && b->number == number)
            return b;
        if (b->used < oldest->used)
            oldest = b;
    }
    if (release(e, oldest, error) < 0)
        return NULL;
    if (!oldest->data)
        oldest->data = xmalloc(e->block_size);
    oldest->number = number;
    return oldest;
}

static int write_within(EraseBlocks *e, uint64_t number, size_t from, size_t to, const void *data, Error *error) {
    HeldBlock *b = hold(e, number, error);

    if (!b)
        return -1;
    if (b->to > 0 && (from > b->to || to < b->from))
        complete(e, b);

    bool had_all = b->to - b->from == e->block_size;
    if (data)
        memcpy(b->data + from, data, to - from);
    else
        memset(b->data + from, 0, to - from);
    b->from = b->to > 0 ? MIN(b->from, from) : from;
    b->to = MAX(b->to, to);
    b->used = ++e->clock;
    /* One that was written from end to end will get no more. One that was filled up from the medium may. */
    return !had_all && b->to - b->from == e->block_size ? release(e, b, error) : 0;
}

int erase_blocks_write(EraseBlocks *e, uint64_t offset, const void *data, uint64_t size, Error *error) {
    for (uint64_t done = 0; done < size;) {
        size_t from = (size_t) ((offset + done) % e->block_size), n = (size_t) MIN(size - done, e->block_size - from);

        if (write_within(e, (offset + done) / e->block_size, from, from + n,
                         data ? (const uint8_t *) data + done : NULL, error) < 0)
            return -1;
        done += n;
    }
    return 0;
}

int erase_blocks_read(const EraseBlocks *e, uint64_t offset, void *data, size_t size, Error *error) {
    if (e->read(e->userdata, offset, data, size, error) < 0)
        return -1;
    for (const HeldBlock *b = e->held; b < e->held + ERASE_BLOCKS_HELD; b++) {
        uint64_t start = b->number * e->block_size;
        uint64_t from = MAX(start + b->from, offset), to = MIN(start + b->to, offset + size);

        if (from < to)
            memcpy((uint8_t *) data + (from - offset), b->data + (from - start), (size_t) (to - from));
    }
    return 0;
}

int erase_blocks_flush(EraseBlocks *e, Error *error) {
    for (HeldBlock *b = e->held; b < e->held + ERASE_BLOCKS_HELD; b++)
        if (release(e, b, error) < 0)
            return -1;
    return 0;
}

void erase_blocks_done(EraseBlocks *e) {
    for (HeldBlock *b = e->held; b < e->held + ERASE_BLOCKS_HELD; b++)
        free(b->data);
}
