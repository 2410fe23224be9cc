#pragma once

/* Applies the data of a RECOMPRESS operation: unpacks the source, patches that, and packs the result. The data is
 * the magic, the u32 size of a brotli stream with the recipe, that stream, and a bsdiff patch. */

#include "base/gate.h"
#include "codec/recipe.h"

#define REPATCH_MAGIC "RCP1"
#define REPATCH_HEADER_SIZE 8

/* Produces exactly new_size bytes, or refuses before any work if that would take more than memory_max. Output that
 * is not what the recipe's hash says is ERROR_SOURCE, since the fault lies with this device's libraries.
 * The gate may be NULL. */
int repatch(Source *old, const uint8_t *data, size_t size, uint64_t new_size, uint64_t memory_max, Gate *gate,
            Sink *sink, Error *error);
