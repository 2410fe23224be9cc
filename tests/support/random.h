#pragma once

/* Seeded random numbers. */

#include <stddef.h>
#include <stdint.h>

/* xorshift64*: property tests must see the same numbers on every machine. The state must not be 0. */
static inline uint64_t random_next(uint64_t *state) {
    *state ^= *state >> 12;
    *state ^= *state << 25;
    *state ^= *state >> 27;
    return *state * UINT64_C(0x2545F4914F6CDD1D);
}

static inline size_t random_below(uint64_t *state, size_t limit) {
    return (size_t) ((random_next(state) >> 16) % limit);
}

static inline void random_fill(uint64_t *state, uint8_t *data, size_t size) {
    for (size_t i = 0; i < size; i++)
        data[i] = (uint8_t) (random_next(state) >> 32);
}
