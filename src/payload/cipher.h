#pragma once

/* A payload's content key, and what is encrypted under it: the operations' data, and those fields of the manifest that
 * tell of small parts of an image. The cipher is AES-256 in counter mode, so one call both encrypts and decrypts, and
 * no size changes. It authenticates nothing: the signature does, over the cipher text. */

#include "payload/manifest.h"

#define SECRET_SIZE 32

typedef struct Secret {
    uint8_t bytes[SECRET_SIZE];
} Secret;

void secret_wipe(Secret *s);
/* From the system's generator, and with the signature that nettle wants for one. */
void secret_random(void *unused, size_t size, uint8_t *ret);
/* HKDF-SHA-256 without a salt. */
void secret_derive(const uint8_t *input, size_t input_size, const void *info, size_t info_size,
                   uint8_t ret[SECRET_SIZE]);

Cipher *cipher_new(const Secret *content_key);
void cipher_free(Cipher *c);
DEFINE_CLEANUP(Cipher *, cipher_free);

/* Tells this content key from any other, and nothing about it. */
Digest cipher_commitment(const Secret *content_key);

/* In place, from any thread. The operation's data_offset must be final, since it is the nonce. */
void cipher_apply_to_data(const Cipher *c, const Operation *op, uint8_t *data);
void cipher_apply_to_manifest(const Cipher *c, Manifest *m);

/* For data that has passed operation_check_data(). It does nothing unless the payload is encrypted, and then needs
 * manifest_unlock() to have succeeded. */
int operation_decrypt(const Manifest *m, const Operation *op, uint8_t *data, Error *error);
