#include "recovery/block/patch.h"

#include "codec/bspatch.h"
#include "codec/imgpatch.h"

int patch_apply(const Buffer *old, const Buffer *patch, size_t new_size, Sha1 new_hash, Buffer *out, Error *error) {
    MemorySource source = memory_source(buffer_string(old), old->size);
    BufferSink sink = buffer_sink(out, new_size);
    int r = startswith(buffer_string(patch), "IMGDIFF")
                ? imgpatch(source.data, old->size, patch->data, patch->size, new_size, &sink.sink, error)
                : bspatch(&source.source, patch->data, patch->size, new_size, &sink.sink, error);

    if (r == 0 && !sha1_matches(out, new_hash))
        return error_set(error, ERROR_GENERIC, "the patch's output does not have the hash %s", sha1_hex(new_hash).s);
    return r;
}
