#include "base/sha256.h"

#include "base/text.h"

/* Exported as hex: eight big-endian words, the count of whole blocks, then the bytes of the unfinished block. */
#define HEAD_SIZE ((size_t) 40)

Digest sha256_of(const void *data, size_t size) {
    Sha256 hash;

    sha256_init(&hash);
    if (size > 0)
        sha256_update(&hash, size, data);
    return sha256_result(&hash);
}

Digest sha256_result(const Sha256 *hash) {
    Sha256 copy = *hash;
    Digest digest;

    NETTLE_DIGEST(sha256_digest, &copy, sizeof(digest.bytes), digest.bytes);
    return digest;
}

char *sha256_export(const Sha256 *hash) {
    uint8_t head[HEAD_SIZE];

    for (size_t i = 0; i < 8; i++)
        write_be(head + 4 * i, 4, hash->state[i]);
    write_be(head + 32, 8, hash->count);
    return xasprintf("%s%s", format_hex(head, sizeof(head)).s, format_hex(hash->block, hash->index).s);
}

bool sha256_import(Sha256 *hash, const char *text) {
    uint8_t raw[HEAD_SIZE + SHA256_BLOCK_SIZE - 1];
    size_t size = strlen(strempty(text)) / 2;

    if (size < HEAD_SIZE || size > sizeof(raw) || !parse_hex(text, raw, size))
        return false;
    sha256_init(hash);
    for (size_t i = 0; i < 8; i++)
        hash->state[i] = (uint32_t) read_be(raw + 4 * i, 4);
    hash->count = read_be(raw + 32, 8);
    sha256_update(hash, size - HEAD_SIZE, raw + HEAD_SIZE);
    return true;
}
