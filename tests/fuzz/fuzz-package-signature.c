/* The input is the end of a package. */
#include <assert.h>

#include "fuzz.h"
#include "recovery/signature.h"

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size) {
    _cleanup_(package_signature_done) PackageSignature signature = {0};
    Error error;

    if (package_signature_parse(data, size, size, &signature, &error) < 0)
        return 0;

    /* The signed part ends with the zip's last end record, less the comment's length. */
    assert(signature.signed_size >= 20 && signature.signed_size + signature.value.size < size);
    const uint8_t *record = data + signature.signed_size - 20;
    assert(memcmp(record, "PK\5\6", 4) == 0 && !memmem(record + 1, (size_t) (data + size - record - 1), "PK\5\6", 4));
    return 0;
}
