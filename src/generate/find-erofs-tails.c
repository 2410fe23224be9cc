/* EROFS keeps the last bytes of a file that it does not compress beside the inode. An initrd there would be a stream
 * without its end. So the file's last whole block becomes a chunk, whose text is that block and the tail. */
#include "generate/find-chunks.h"

#define INODE_SLOT 32
#define DIRECTORY_ENTRY_SIZE 12
#define LAYOUT_PLAIN 0
#define LAYOUT_INLINE 2
#define TYPE_DIRECTORY 4
#define TYPE_FILE 8
/* The tail travels as it is, which only a long stream makes up for. */
#define FILE_SIZE_MIN (64 * KIB)
#define DIRECTORY_SIZE_MAX (16 * MIB)

typedef struct Walk {
    ChunkFinder *finder;
    uint64_t block_size, inodes_start;
    uint64_t *queue; /* inode numbers */
    size_t n_queued;
    uint8_t *seen; /* a bit for each number */
} Walk;

static void walk_done(Walk *w) {
    free(w->queue);
    free(w->seen);
}

static void enqueue(Walk *w, uint64_t number) {
    if (number >= w->finder->data->size / INODE_SLOT || w->seen[number / 8] >> number % 8 & 1)
        return;
    w->seen[number / 8] |= (uint8_t) (1 << number % 8);
    *APPEND(w->queue, w->n_queued) = number;
}

/* Each block starts with its entries, and the first name follows the last of them. */
static void enqueue_entries(Walk *w, const Buffer *directory) {
    for (size_t block = 0; block + DIRECTORY_ENTRY_SIZE <= directory->size; block += (size_t) w->block_size) {
        size_t end = block + (size_t) MIN(read_le(directory->data + block + 8, 2), w->block_size);

        for (size_t at = block; at + DIRECTORY_ENTRY_SIZE <= MIN(end, directory->size); at += DIRECTORY_ENTRY_SIZE)
            enqueue(w, read_le(directory->data + at, 8));
    }
}

static int visit(Walk *w, uint64_t number, Error *error) {
    _cleanup_(buffer_done) Buffer data = {0};
    Source *image = w->finder->data;
    uint64_t at = w->inodes_start + number * INODE_SLOT;
    uint8_t inode[INODE_SLOT];

    if (!extent_fits((Extent){at, sizeof(inode)}, image->size))
        return 0;
    if (image->read(image, at, inode, sizeof(inode), error) < 0)
        return -1;

    bool extended = inode[0] & 1;
    unsigned layout = inode[0] >> 1 & 7, type = inode[5] >> 4;
    uint64_t attributes = read_le(inode + 2, 2), size = read_le(inode + 8, extended ? 8 : 4);
    Extent tail = {at + (extended ? 2 * INODE_SLOT : INODE_SLOT) + (attributes > 0 ? 8 + 4 * attributes : 0),
                   layout == LAYOUT_INLINE ? size % w->block_size : 0};
    Extent body = {size > tail.count ? read_le(inode + 16, 4) * w->block_size : 0, size - tail.count};
    bool is_directory = type == TYPE_DIRECTORY && size <= DIRECTORY_SIZE_MAX;

    if ((layout != LAYOUT_PLAIN && layout != LAYOUT_INLINE) || !extent_fits(body, image->size) ||
        !extent_fits(tail, image->size) ||
        !(is_directory || (type == TYPE_FILE && size >= FILE_SIZE_MIN && tail.count > 0)))
        return 0;
    if (!is_directory)
        body = (Extent){extent_end(body) - w->block_size, w->block_size};
    if (source_append(image, body, &data, error) < 0 || source_append(image, tail, &data, error) < 0)
        return -1;
    if (is_directory) {
        enqueue_entries(w, &data);
        return 0;
    }

    Chunk c = {.start = body.start, .packed_size = (size_t) body.count, .plain_size = data.size, .has_tail = true};
    return chunk_finder_add(w->finder, c, data.data, error);
}

int find_erofs_tails(ChunkFinder *f, uint64_t block_size, uint64_t inodes_start, uint64_t root, Error *error) {
    _cleanup_(walk_done)
        Walk w = {f, block_size, inodes_start, .seen = NEW(uint8_t, (size_t) (f->data->size / INODE_SLOT / 8 + 1))};

    enqueue(&w, root);
    for (size_t i = 0; i < w.n_queued; i++)
        if (visit(&w, w.queue[i], error) < 0)
            return -1;
    return 0;
}
