#include "codec/bspatch.h"
#include "fuzz.h"
#include "patch-input.h"

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size) {
    fuzz_patcher(bspatch, data, size);
    return 0;
}
