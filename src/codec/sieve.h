#pragma once

/* Spots known blocks at any byte offset, by a rolling hash. It is no proof: the caller checks what is spotted. */

#include "base/macro.h"

/* The sum of each byte times BLOCK_KEY_BASE to the power of its distance from the end, modulo 2^64. */
#define BLOCK_KEY_BASE UINT64_C(0x9e3779b97f4a7c15)
uint64_t block_key(const uint8_t *data, size_t size);

typedef struct Sought {
    uint64_t key;
    size_t number;        /* the caller's */
    _Atomic bool is_over; /* in the first of those that have one key: none of them is wanted any more */
} Sought;

typedef struct Sieve {
    size_t block_size;
    Sought *sought;
    size_t n_sought;
    uint64_t *filter;
    unsigned shift;
    uint64_t leaving[256]; /* what a byte has become by the time it leaves the block */
} Sieve;

/* Takes over the array. Several entries may have the same key. */
void sieve_init(Sieve *s, size_t block_size, Sought *sought, size_t n_sought);
void sieve_done(Sieve *s);

/* Returns whether the entry is still wanted. */
typedef bool (*SieveHit)(void *userdata, size_t number, size_t offset);

/* Reports each block within data that has a key which is sought; of a run of one byte value, only the first. From any
 * thread. */
void sieve_scan(const Sieve *s, const uint8_t *data, size_t size, SieveHit hit, void *userdata);
