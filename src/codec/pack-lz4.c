/* Packs LZ4 blocks. Level 0 is the fast compressor, and the others are LZ4HC's.
 *
 * EROFS fills each cluster from as much of a file as fits, so how a block ends depends on data that is not in it.
 * Hints mend that: the number of the compressor's bytes to keep, and then the bytes that follow those. */
#include <lz4.h>
#include <lz4hc.h>

#include "codec/pack-backend.h"

#define STATE_SIZE (384 * KIB)
/* With less input than this the fast compressor takes another hash table. */
#define LONG_INPUT ((size_t) (65 * KIB))

static uint64_t lz4_memory(const PackJob *job) {
    return STATE_SIZE + LONG_INPUT + (uint64_t) LZ4_compressBound((int) job->plain_size);
}

static int compress_slice(Packer *p, char *out, int room) {
    const PackJob *job = p->job;

    if (job->packing.mode == PACK_TO_FIT) {
        memset(buffer_extend(&p->slice, LONG_INPUT), 0, LONG_INPUT);
        return LZ4_compress_destSize((char *) p->slice.data, out, &(int){(int) p->slice.size},
                                     MIN(room, (int) job->packed_size));
    }
    if (job->packing.level == 0)
        return LZ4_compress_default((char *) p->slice.data, out, (int) p->slice.size, room);
    return LZ4_compress_HC((char *) p->slice.data, out, (int) p->slice.size, room, (int) job->packing.level);
}

static int write_zeros(Sink *out, size_t size, Error *error) {
    static const uint8_t zeros[512];

    for (size_t done = 0; done < size; done += sizeof(zeros))
        if (out->write(out, zeros, MIN(size - done, sizeof(zeros)), error) < 0)
            return -1;
    return 0;
}

static int lz4_step(Packer *p, Error *error) {
    ByteReader tail = {p->job->hints, p->job->hints_size, false};
    int room = LZ4_compressBound((int) p->slice.size);
    _cleanup_free_ char *block = xmalloc((size_t) room);
    int n = compress_slice(p, block, room);

    if (n <= 0)
        return packer_fail(p, error);

    /* Where another version of the library makes too little to keep, the caller finds the output wrong. */
    size_t kept = tail.left > 0 ? (size_t) byte_reader_number(&tail, (uint64_t) n) : (size_t) n;
    if (write_zeros(p->out, p->job->packed_size - MIN(p->job->packed_size, kept + tail.left), error) < 0 ||
        p->out->write(p->out, block, kept, error) < 0)
        return -1;
    return tail.left > 0 ? p->out->write(p->out, tail.data, tail.left, error) : 0;
}

int unpack_lz4(const PackJob *job, const uint8_t *packed, Sink *out, Error *error) {
    _cleanup_free_ char *plain = xmalloc(job->plain_size);
    size_t start = 0;

    /* A block starts with a literal, so its first byte is not zero. */
    while (start < job->packed_size && packed[start] == 0)
        start++;

    int n = LZ4_decompress_safe((const char *) packed + start, plain, (int) (job->packed_size - start),
                                (int) job->plain_size);
    if (n < 0)
        return error_set(error, ERROR_OPERATION, "the lz4 data is corrupt");
    return out->write(out, plain, (size_t) n, error);
}

const PackBackend pack_lz4 = {.version = LZ4_versionString, .memory = lz4_memory, .step = lz4_step};
