#pragma once

/* Suffix arrays by induced sorting (SA-IS, of Nong, Zhang and Chan), for builds without the faster libdivsufsort.
 * The data has only one suffix array, so payloads do not depend on which of the two made it. */

#include <stdint.h>

/* Fills suffixes[size] with the offsets of the suffixes, the smallest first. */
void sais_sort(const uint8_t *data, int32_t *suffixes, int32_t size);
