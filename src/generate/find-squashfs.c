/* Finds the blocks of a squashfs that is compressed with LZ4, from its inodes and its table of fragments. With the
 * other compressors each block is a stream with a header, which find-streams.c sees. */
#include "generate/find-chunks.h"

#define SUPERBLOCK_SIZE 96
#define COMPRESSOR_LZ4 5
#define BLOCK_SIZE_MAX MIB
#define METADATA_SIZE ((size_t) 8192)
#define METADATA_STORED 0x8000
#define BLOCK_STORED_BIT (1u << 24)
#define INODE_HEADER_SIZE 16
#define FRAGMENT_ENTRY_SIZE 16
#define NO_FRAGMENT UINT32_MAX

enum {
    INODE_FILE = 2,
    INODE_SYMLINK = 3,
    INODE_LONG_DIRECTORY = 8,
    INODE_LONG_FILE = 9,
    INODE_LONG_SYMLINK = 10,
};

/* By type: what follows the header, up to any part of varying size. */
static const uint8_t inode_sizes[] = {0, 16, 16, 8, 8, 8, 4, 4, 24, 40, 8, 12, 12, 8, 8};

typedef struct Squashfs {
    ChunkFinder *finder;
    uint64_t block_size;
    Buffer inodes, fragments;
    Extents blocks; /* compressed ones, with repeats */
} Squashfs;

static void squashfs_done(Squashfs *s) {
    buffer_done(&s->inodes);
    buffer_done(&s->fragments);
    extents_done(&s->blocks);
}

/* Takes in the metadata blocks up to the end or the first damage. out may be NULL. */
static int read_table(ChunkFinder *f, uint64_t at, uint64_t end, Buffer *out, Error *error) {
    for (end = MIN(end, f->data->size); at < end && end - at > 2;) {
        uint8_t header[2];

        if (f->data->read(f->data, at, header, sizeof(header), error) < 0)
            return -1;

        Extent place = {at + 2, read_le(header, 2) % METADATA_STORED};
        if (place.count == 0 || !extent_fits(place, end))
            break;
        if (read_le(header, 2) < METADATA_STORED) {
            int r = chunk_finder_try_lz4(f, place, METADATA_SIZE, PACK_AT_ONCE, out, error);
            if (r <= 0)
                return r;
        } else if (out && source_append(f->data, place, out, error) < 0)
            return -1;
        at = extent_end(place);
    }
    return 0;
}

/* Returns where the block ends. */
static uint64_t note_block(Squashfs *s, uint64_t start, const uint8_t *size_field) {
    uint64_t size = read_le(size_field, 4);

    if (size > 0 && size < BLOCK_STORED_BIT)
        *APPEND(s->blocks.items, s->blocks.n) = (Extent){start, size};
    return start + size % BLOCK_STORED_BIT;
}

static void read_file(Squashfs *s, ByteReader *r, uint64_t start, uint64_t size, uint64_t fragment) {
    uint64_t n = fragment == NO_FRAGMENT ? DIV_ROUND_UP(size, s->block_size) : size / s->block_size;

    for (const uint8_t *field; n > 0 && (field = byte_reader_take(r, 4)); n--)
        start = note_block(s, start, field);
}

static void skip_directory_index(ByteReader *r, uint64_t n) {
    for (const uint8_t *entry; n > 0 && (entry = byte_reader_take(r, 12)); n--)
        byte_reader_take(r, (size_t) read_le(entry + 8, 4) + 1);
}

static void read_inodes(Squashfs *s) {
    ByteReader r = {s->inodes.data, s->inodes.size, false};

    for (const uint8_t *header; (header = byte_reader_take(&r, INODE_HEADER_SIZE));) {
        uint64_t type = read_le(header, 2);
        const uint8_t *body =
            type > 0 && type < ELEMENTSOF(inode_sizes) ? byte_reader_take(&r, inode_sizes[type]) : NULL;

        if (!body)
            break;
        if (type == INODE_FILE)
            read_file(s, &r, read_le(body, 4), read_le(body + 12, 4), read_le(body + 4, 4));
        else if (type == INODE_LONG_FILE)
            read_file(s, &r, read_le(body, 8), read_le(body + 8, 8), read_le(body + 28, 4));
        else if (type == INODE_LONG_DIRECTORY)
            skip_directory_index(&r, read_le(body + 16, 2));
        else if (type == INODE_SYMLINK || type == INODE_LONG_SYMLINK)
            byte_reader_take(&r, (size_t) read_le(body + 4, 4) + (type == INODE_LONG_SYMLINK ? 4 : 0));
    }
}

/* The tables lie in this order, and the last two are each followed by an index of their blocks. */
static int read_tables(Squashfs *s, const uint8_t *super, Error *error) {
    uint64_t inodes = read_le(super + 64, 8), directories = read_le(super + 72, 8);
    uint64_t fragment_index = read_le(super + 80, 8), export_index = read_le(super + 88, 8);
    uint64_t index_size = 8 * DIV_ROUND_UP(read_le(super + 16, 4) * FRAGMENT_ENTRY_SIZE, METADATA_SIZE);
    uint64_t fragments = fragment_index;
    ChunkFinder *f = s->finder;
    uint8_t first[8];

    if (!extent_fits((Extent){fragment_index, index_size}, f->data->size))
        return 0;
    if (index_size > 0) {
        if (f->data->read(f->data, fragment_index, first, sizeof(first), error) < 0)
            return -1;
        fragments = read_le(first, 8);
    }
    if (read_table(f, inodes, directories, &s->inodes, error) < 0 ||
        read_table(f, directories, fragments, NULL, error) < 0 ||
        read_table(f, fragments, fragment_index, &s->fragments, error) < 0)
        return -1;
    return export_index == UINT64_MAX ? 0 : read_table(f, fragment_index + index_size, export_index, NULL, error);
}

int find_squashfs_lz4_blocks(ChunkFinder *f, Error *error) {
    _cleanup_(squashfs_done) Squashfs s = {.finder = f};
    uint8_t super[SUPERBLOCK_SIZE];

    if (f->data->size < sizeof(super))
        return 0;
    if (f->data->read(f->data, 0, super, sizeof(super), error) < 0)
        return -1;
    s.block_size = read_le(super + 12, 4);
    if (memcmp(super, "hsqs", 4) != 0 || read_le(super + 20, 2) != COMPRESSOR_LZ4 || s.block_size == 0 ||
        s.block_size > BLOCK_SIZE_MAX)
        return 0;
    if (read_tables(&s, super, error) < 0)
        return -1;
    read_inodes(&s);
    for (size_t at = 0; at + FRAGMENT_ENTRY_SIZE <= s.fragments.size; at += FRAGMENT_ENTRY_SIZE)
        note_block(&s, read_le(s.fragments.data + at, 8), s.fragments.data + at + 8);

    if (s.blocks.n > 0)
        qsort(s.blocks.items, s.blocks.n, sizeof(Extent), extent_compare);
    for (size_t i = 0; i < s.blocks.n; i++)
        if ((i == 0 || s.blocks.items[i].start != s.blocks.items[i - 1].start) &&
            chunk_finder_try_lz4(f, s.blocks.items[i], (size_t) s.block_size, PACK_AT_ONCE, NULL, error) < 0)
            return -1;
    return 0;
}
