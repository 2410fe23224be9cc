#pragma once

/* What a manifest says about its RECOMPRESS operations as a whole: which compressors a device must match, a sample
 * to try them on, and how much work they are. */

#include "base/gate.h"
#include "codec/recipe.h"

typedef struct Compressor {
    Packing packing;
    uint64_t total, largest; /* plain bytes: of all its chunks, and of one */
    char *version;           /* of the library that the payload was made with */
    Digest sample_hash;
} Compressor;

typedef struct Recompression {
    Compressor *compressors;
    size_t n_compressors;
    Buffer sample;
    uint64_t unpacked[N_PACK_FORMATS]; /* plain bytes */
} Recompression;

/* Counts an operation in. False, with nothing changed, if there would be too many compressors. */
bool recompression_add(Recompression *r, const Recipe *recipe);
/* Records what this machine's libraries make of the sample. */
int recompression_seal(Recompression *r, Error *error);
void recompression_done(Recompression *r);

/* Tries the sample, and returns a bit for each PackFormat that this build lacks or packs differently. If there is
 * one, error says why. needed has a bit for each that the operations use. */
uint32_t recompression_find_unfit(const Recompression *r, uint32_t needed, Gate *gate, Error *error);
/* Roughly what unpacking and packing take on one core of a server. */
double recompression_seconds(const Recompression *r);
