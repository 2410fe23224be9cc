#pragma once

/* One interface to the decompressors that this build has. */

#include <sys/types.h>

#include "codec/stream.h"

/* The largest xz dictionary or zstd window that a stream may ask for. */
#define DECODER_WINDOW_LOG_MAX 26
#define DECODER_WINDOW_MAX (UINT64_C(1) << DECODER_WINDOW_LOG_MAX)

typedef enum Compression {
    COMPRESSION_NONE,
    COMPRESSION_BZIP2,
    COMPRESSION_XZ,
    COMPRESSION_ZSTD,
    COMPRESSION_BROTLI,
    COMPRESSION_DEFLATE, /* raw, as in a zip entry */
    COMPRESSION_GZIP,
    COMPRESSION_ZLIB,
} Compression;

const char *compression_name(Compression c);
bool compression_is_available(Compression c);

/* Decompresses one stream from memory, a piece at a time. Bytes after the end of the stream are ignored. */
typedef struct Decoder Decoder;

int decoder_new(Compression c, const void *data, size_t size, Decoder **ret, Error *error);
/* The same in place of an earlier one from this function, or of NULL. That can be far cheaper than a new one. */
int decoder_renew(Compression c, const void *data, size_t size, Decoder **d, Error *error);
/* For a file from a compressor's own tool, which may hold several streams and need any window. It borrows the source.
 */
int decoder_new_for_file(Compression c, Source *file, Decoder **ret, Error *error);
/* For one stream that starts at this offset. It borrows the source. */
int decoder_new_within(Compression c, Source *source, uint64_t offset, Decoder **ret, Error *error);
/* How far it has consumed its source. */
uint64_t decoder_position(const Decoder *d);
/* Returns fewer bytes than asked for only at the end of the stream. */
ssize_t decoder_read(Decoder *d, void *out, size_t size, Error *error);
/* For a stream that arrives in pieces, with a decoder that was made without data. Bytes after its end are ignored. */
int decoder_push(Decoder *d, const void *data, size_t size, Sink *sink, Error *error);
void decoder_free(Decoder *d);
DEFINE_CLEANUP(Decoder *, decoder_free);

int decode_all(Compression c, const void *data, size_t size, Sink *sink, Error *error);
