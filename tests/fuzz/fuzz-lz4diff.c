#include "codec/lz4diff.h"
#include "fuzz.h"
#include "patch-input.h"

static int apply(Source *old, const uint8_t *patch, size_t patch_size, uint64_t new_size, Sink *sink, Error *error) {
    (void) lz4diff_memory(patch, patch_size, old->size, new_size);

    int r = lz4diff_apply(old, patch, patch_size, new_size, sink, error);
    /* A cluster's hash that does not match is one more way to be refused. */
    if (r < 0 && error->code == ERROR_SOURCE)
        error->code = ERROR_OPERATION;
    return r;
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size) {
    fuzz_patcher(apply, data, size);
    return 0;
}
