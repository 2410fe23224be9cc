/* Finds the LZ4 clusters of an EROFS file system. Each is one or more blocks, with zeros in front so that its data
 * ends with them. That shows without the inodes' indexes, which have many forms. */
#include "generate/find-chunks.h"

#define SUPERBLOCK_OFFSET 1024
#define SUPERBLOCK_SIZE 128
#define MAGIC 0xe0f5e1e2
#define CLUSTER_SIZE_MAX ((size_t) MIB)
#define WINDOW_SIZE (8 * CLUSTER_SIZE_MAX)
#define LZ4_MATCH_MIN 4
#define LZ4_LAST_LITERALS_MIN 5

/* A length of 15 goes on in the bytes that follow. */
static size_t read_length(ByteReader *r, size_t length) {
    const uint8_t *byte;

    for (bool more = length == 15; more && (byte = byte_reader_take(r, 1)); more = *byte == 255)
        length += *byte;
    return length;
}

/* Follows the sequences to the first beyond after that is a fit end for a cluster. Returns its size, or 0. */
static size_t measure_cluster(const uint8_t *data, size_t size, size_t block_size, size_t after,
                              size_t *ret_plain_size) {
    size_t padding = 0, plain_size = 0;

    while (padding < block_size && data[padding] == 0)
        padding++;
    if (padding == block_size)
        return 0;

    ByteReader r = {data + padding, size - padding, false};
    for (const uint8_t *token, *distance; (token = byte_reader_take(&r, 1));) {
        size_t literals = read_length(&r, *token >> 4);

        if (!byte_reader_take(&r, literals))
            break;
        plain_size += literals;
        if (size - r.left > after && (size - r.left) % block_size == 0 && *token % 16 == 0 &&
            literals >= LZ4_LAST_LITERALS_MIN) {
            *ret_plain_size = plain_size;
            return plain_size > size - r.left - padding ? size - r.left : 0;
        }
        distance = byte_reader_take(&r, 2);
        if (!distance || read_le(distance, 2) == 0 || read_le(distance, 2) > plain_size)
            break;
        plain_size += LZ4_MATCH_MIN + read_length(&r, *token % 16);
    }
    return 0;
}

/* A long cluster may seem to end early, but then no other starts there. */
static size_t measure_whole_cluster(const uint8_t *data, size_t size, size_t block_size, size_t *ret_plain_size) {
    size_t end = 0, plain_size, ignored;

    for (size_t next; (next = measure_cluster(data, size, block_size, end, &plain_size)) > 0;) {
        end = next;
        *ret_plain_size = plain_size;
        if (size - end < block_size || measure_cluster(data + end, size - end, block_size, 0, &ignored) > 0)
            break;
    }
    return end;
}

static int find_clusters(ChunkFinder *f, size_t block_size, Error *error) {
    _cleanup_(buffer_done) Buffer window = {0};

    for (uint64_t at = 0, start = 0; at + block_size <= f->data->size;) {
        size_t ahead = (size_t) MIN(f->data->size - at, CLUSTER_SIZE_MAX), plain_size = 0;

        if (at + ahead > start + window.size) {
            buffer_truncate(&window, 0);
            start = at;
            if (source_append(f->data, (Extent){at, MIN(f->data->size - at, WINDOW_SIZE)}, &window, error) < 0)
                return -1;
        }

        size_t size = measure_whole_cluster(window.data + (at - start), ahead, block_size, &plain_size);
        int r =
            size > 0 ? chunk_finder_try_lz4(f, (Extent){at, size}, MAX(plain_size, size), PACK_TO_FIT, NULL, error) : 0;
        if (r < 0)
            return -1;
        at += r > 0 ? size : block_size;
    }
    return 0;
}

int find_erofs_chunks(ChunkFinder *f, Error *error) {
    uint8_t super[SUPERBLOCK_SIZE];

    if (f->data->size < SUPERBLOCK_OFFSET + sizeof(super))
        return 0;
    if (f->data->read(f->data, SUPERBLOCK_OFFSET, super, sizeof(super), error) < 0)
        return -1;

    unsigned block_bits = super[12];
    uint64_t root = read_le(super + 14, 2), inodes_block = read_le(super + 40, 4);
    if (read_le(super, 4) != MAGIC || block_bits < 9 || block_bits > 16)
        return 0;
    if (find_clusters(f, (size_t) 1 << block_bits, error) < 0)
        return -1;
    return find_erofs_tails(f, UINT64_C(1) << block_bits, inodes_block << block_bits, root, error);
}
