#pragma once

/* BLAKE2b-256 without a key (RFC 7693), which Android uses for hash trees and none of our libraries has. */

#include "base/macro.h"

#define BLAKE2B256_SIZE 32

typedef struct Blake2b256 {
    uint64_t chain[8];
    uint64_t size; /* of all input */
    uint8_t block[128];
    size_t filled;
} Blake2b256;

void blake2b256_init(Blake2b256 *b);
void blake2b256_update(Blake2b256 *b, size_t size, const uint8_t *data);
void blake2b256_finish(Blake2b256 *b, uint8_t digest[BLAKE2B256_SIZE]);
