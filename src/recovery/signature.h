#pragma once

/* The whole-file signature of signapk -w: a PKCS#7 structure in the zip's comment, over all that comes before. */

#include "payload/keyring.h"

typedef struct PackageSignature {
    uint64_t signed_size;
    Buffer value;
} PackageSignature;

/* tail holds the file's last bytes, ZIP_TAIL_SIZE of them if it has that many. A file without the signature's footer
 * fails with ERROR_PAYLOAD_UNSIGNED. */
int package_signature_parse(const uint8_t *tail, size_t tail_size, uint64_t file_size, PackageSignature *ret,
                            Error *error);
int package_signature_read(int fd, uint64_t file_size, PackageSignature *ret, Error *error);
void package_signature_done(PackageSignature *s);
int package_signature_verify(const PackageSignature *s, int fd, const Keyring *keys, Error *error);

/* Reads exactly size bytes. */
int package_file_read(int fd, void *data, size_t size, uint64_t offset, Error *error);
