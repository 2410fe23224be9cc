/* The header, an OTA zip around it, the manifest with its index and its checks, and the signature block. */
#include <assert.h>

#include "fuzz.h"

#include "payload/index.h"
#include "payload/probe.h"

/* A device reads a piece into a buffer of fixed size, and walks its extents to the key block. */
static void inspect_index(const Manifest *m, const Partition *p, const Partition *again) {
    assert(partition_count_pieces(p) == partition_count_pieces(again));
    for (size_t i = 0; p->pieces && i < p->n_operations; i++) {
        uint64_t blocks = extents_blocks(&p->operations[i].target);

        assert(blocks * m->block_size <= PIECE_SIZE_MAX && p->pieces[i].key_block < blocks);
        assert(p->pieces[i].key == again->pieces[i].key && digest_equal(&p->pieces[i].hash, &again->pieces[i].hash));
    }
}

static void inspect(const Probe *probe) {
    _cleanup_(manifest_freep) Manifest *m = NULL;
    _cleanup_(manifest_freep) Manifest *again = NULL;
    _cleanup_(buffer_done) Buffer encoded = {0};
    Error error;

    metadata_verify(&probe->metadata, &(Trust){0}, NULL, &error);
    if (metadata_decode(&probe->metadata, &m, &error) < 0 || manifest_check(m, &error) < 0)
        return;
    probe_check_size(probe, m, &error);

    /* What passes the checks stays within its partition, and survives being written again. */
    for (size_t i = 0; i < m->n_partitions; i++)
        for (size_t j = 0; j < m->partitions[i].n_operations; j++)
            assert(extents_end(&m->partitions[i].operations[j].target) * m->block_size <
                   m->partitions[i].new_image.size + m->block_size);
    manifest_encode(m, &encoded);
    int r = manifest_decode(encoded.data, encoded.size, &again, &error);
    assert(r == 0 && manifest_data_size(again) == manifest_data_size(m));
    for (size_t i = 0; i < m->n_partitions; i++)
        inspect_index(m, &m->partitions[i], &again->partitions[i]);
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size) {
    _cleanup_(probe_done) Probe probe;
    Error error;
    int r;

    probe_init(&probe, 0, 0, NULL);
    do {
        size_t got = probe.want.offset < size ? MIN(probe.want.size, size - (size_t) probe.want.offset) : 0;
        if (got > 0)
            memcpy(probe.want.data, data + probe.want.offset, got);
        r = probe_feed(&probe, got, size, &error);
    } while (r > 0);
    if (r == 0)
        inspect(&probe);
    return 0;
}
