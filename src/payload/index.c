#include "payload/index.h"

#include "base/text.h"

/* An entry, little-endian. */
enum {
    AT_KEY = sizeof(Digest),
    AT_KEY_BLOCK = AT_KEY + 8,
    ENTRY_SIZE = AT_KEY_BLOCK + 2,
};

static size_t count_entries(const Partition *p) {
    size_t n = 0;

    for (size_t i = 0; i < p->n_operations; i++)
        n += p->operations[i].data_size > 0;
    return n;
}

int index_decode(const uint8_t *data, size_t size, Partition *p, Error *error) {
    if (size != count_entries(p) * ENTRY_SIZE)
        return error_set(error, ERROR_MANIFEST, "the manifest has an index of %zu bytes for %zu operations with data",
                         size, count_entries(p));

    Piece *pieces = p->pieces = NEW(Piece, p->n_operations);
    for (size_t i = 0; i < p->n_operations; i++) {
        if (p->operations[i].data_size == 0)
            continue;
        memcpy(pieces[i].hash.bytes, data, sizeof(Digest));
        pieces[i].key = read_le(data + AT_KEY, 8);
        pieces[i].key_block = (uint16_t) read_le(data + AT_KEY_BLOCK, 2);
        data += ENTRY_SIZE;
    }
    return 0;
}

void index_encode(const Partition *p, Buffer *out) {
    for (size_t i = 0; p->pieces && i < p->n_operations; i++) {
        if (p->operations[i].data_size == 0)
            continue;

        uint8_t *entry = buffer_extend(out, ENTRY_SIZE);
        memcpy(entry, p->pieces[i].hash.bytes, sizeof(Digest));
        write_le(entry + AT_KEY, 8, p->pieces[i].key);
        write_le(entry + AT_KEY_BLOCK, 2, p->pieces[i].key_block);
    }
}

int index_check(const Partition *p, uint32_t block_size, Error *error) {
    for (size_t i = 0; p->pieces && i < p->n_operations; i++) {
        const Operation *op = &p->operations[i];
        uint64_t blocks = extents_blocks(&op->target);

        if (operation_reads_source(op))
            return error_set(error, ERROR_MANIFEST, "it has an index, but operation %zu is a delta's", i);
        if (blocks > PIECE_SIZE_MAX / block_size)
            return error_set(error, ERROR_MANIFEST, "it has an index, but operation %zu is above the limit of %s", i,
                             format_size(PIECE_SIZE_MAX).s);
        if (p->pieces[i].key_block >= blocks)
            return error_set(error, ERROR_MANIFEST, "its index names a block that operation %zu does not write", i);
    }
    return 0;
}

const Piece *partition_piece(const Partition *p, const Operation *op) {
    return p->pieces ? &p->pieces[op - p->operations] : NULL;
}

size_t partition_count_pieces(const Partition *p) {
    return p->pieces ? count_entries(p) : 0;
}

bool manifest_is_adaptive(const Manifest *m) {
    for (size_t i = 0; i < m->n_partitions; i++)
        if (m->partitions[i].pieces)
            return true;
    return false;
}
