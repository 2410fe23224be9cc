/* An image, as "create --recompress" searches it: squashfs, EROFS, and the headers of streams. */
#include <sys/mman.h>

#include "fuzz.h"
#include "generate/deflate-hints.h"
#include "generate/find-chunks.h"

/* Whatever is found lies within the image, and unpacks to its text. */
static void check_chunk(Layer *l, const Chunk *c, const uint8_t *image) {
    _cleanup_(buffer_done) Buffer text = {0}, plain = {0}, hints = {0};
    BufferSink sink = buffer_sink(&plain, c->plain_size);
    Buffer packed = {(uint8_t *) image + c->start, c->packed_size, 0};
    PackJob job = chunk_job(c);
    Error error;

    if (!extent_fits(chunk_packed(c), l->below->size) || source_append(&l->text, chunk_text(c), &text, &error) < 0)
        abort();
    if (!c->has_tail && (unpack_all(&job, packed.data, &sink.sink, &error) < 0 || plain.size != text.size ||
                         memcmp(plain.data, text.data, text.size) != 0))
        abort();
    if (c->packing.format == PACK_DEFLATE)
        deflate_hints_make(&packed, &text, c->packing.level, &hints);
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size) {
    MemorySource image = memory_source(data, size);
    Spool spool = {{.path = xstrdup("scratch"), .fd = memfd_create("scratch", MFD_CLOEXEC)}, 0};
    _cleanup_(layer_done) Layer layer = {.below = &image.source, .spool = &spool};
    Error error;

    if (layer_find_chunks(&layer, true, MIB, &(Workers){.threads = 1}, &error) < 0)
        abort();
    layer_settle(&layer);
    for (size_t i = 0; i < layer.chunks.n; i++)
        check_chunk(&layer, &layer.chunks.items[i], data);
    output_done(&spool.file);
    return 0;
}
