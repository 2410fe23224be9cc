#include "codec/puff.h"
#include "codec/puffpatch.h"
#include "fuzz.h"
#include "patch-input.h"

/* Whatever passes as a deflate block must come back bit for bit. */
static void check_round_trip(const uint8_t *data, size_t size) {
    _cleanup_(buffer_done) Buffer puff = {0};
    BitWriter back = {0};
    uint64_t bits = 0;

    if (puff_block(data, size, &bits, &puff) != PUFF_EXACT)
        return;
    if (!huff_blocks(puff.data, puff.size, &back) || back.bytes.size != bits / 8 || back.n_pending != bits % 8 ||
        memcmp(back.bytes.data, data, back.bytes.size) != 0 ||
        (bits % 8 != 0 && back.pending != (data[bits / 8] & ((1u << bits % 8) - 1))))
        abort();
    buffer_done(&back.bytes);
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size) {
    BitWriter ignored = {0};

    fuzz_patcher(puffpatch, data, size);
    check_round_trip(data, size);
    huff_blocks(data, size, &ignored);
    buffer_done(&ignored.bytes);
    return 0;
}
