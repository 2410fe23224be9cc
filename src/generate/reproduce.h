#pragma once

/* Finds the settings that a chunk was compressed with, by trying them until one gives the same bytes. */

#include "generate/layer.h"

/* Completes the packing and hints of each chunk that is marked to keep. Where no setting within memory_max fits, it
 * takes the mark away, and adds the chunk's packed size to its format's entry in failed. */
int reproduce_chunks(Layer *l, uint64_t memory_max, const Workers *workers, const char *label,
                     uint64_t failed[N_PACK_FORMATS], Error *error);
