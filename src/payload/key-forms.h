#pragma once

/* Tells what a key file holds when it is not what was asked for, and how to get that from it. */

#include "base/error.h"

#define KEY_KINDS "RSA from 2048 bits, ECDSA P-256 or P-384, or Ed25519"

typedef enum KeyHalf {
    KEY_PUBLIC,
    KEY_PRIVATE,
} KeyHalf;

/* Fills in the error for data from which that half of a key could not be read, and returns -1. */
int key_form_explain(const void *data, size_t size, KeyHalf wanted, ErrorCode code, Error *error);
