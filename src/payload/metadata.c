#include "payload/metadata.h"

#include <inttypes.h>

#include "payload/bounds.h"

#define MAJOR_VERSION 2

static const uint8_t magic[] = {'C', 'r', 'A', 'U'};

static const char *guess_contents(const uint8_t *data, size_t size) {
    static const struct {
        const char *prefix, *what;
    } kinds[] = {
        {"\x1f\x8b", "a gzip file"},
        {"\xfd"
         "7zXZ",
         "an xz file"},
        {"\x28\xb5\x2f\xfd", "a zstd file"},
        {"BZh", "a bzip2 file"},
        {"PK\x03\x04", "a zip file"},
        {"hsqs", "a squashfs image or RAUC bundle"},
        {"07070", "a cpio archive or SWUpdate image"},
        {"\x3a\xff\x26\xed", "an Android sparse image"},
        {"FILE_HASH=", "payload_properties.txt"},
        {"<?xml", "an XML document"},
        {"<", "an HTML page"},
        {"{", "a JSON document"},
    };
    size_t skip = 0;

    while (skip < size && data[skip] != 0 && strchr(" \t\r\n\xef\xbb\xbf", data[skip]))
        skip++;
    for (size_t i = 0; i < ELEMENTSOF(kinds); i++)
        if (size - skip >= strlen(kinds[i].prefix) &&
            memcmp(data + skip, kinds[i].prefix, strlen(kinds[i].prefix)) == 0)
            return kinds[i].what;
    return NULL;
}

int payload_header_parse(const uint8_t *data, size_t size, size_t *ret_signed_size, size_t *ret_signature_size,
                         Error *error) {
    if (size == 0)
        return error_set(error, ERROR_MAGIC, "this is not a payload: it is empty");
    if (memcmp(data, magic, MIN(size, sizeof(magic))) != 0) {
        const char *what = guess_contents(data, size);
        if (what)
            return error_set(error, ERROR_MAGIC, "this is not a payload: it looks like %s", what);
        return error_set(error, ERROR_MAGIC, "this is not a payload: it starts with the bytes %s instead of 'CrAU'",
                         format_hex(data, MIN(size, sizeof(magic))).s);
    }
    if (size < PAYLOAD_HEADER_SIZE)
        return error_set(error, ERROR_FILE_SIZE, "the payload is cut short within its header");

    uint64_t major = read_be(data + 4, 8), manifest = read_be(data + 12, 8), signature = read_be(data + 20, 4);
    if (major != MAJOR_VERSION)
        return error_set(error, ERROR_MAJOR_VERSION, "the payload has major version %" PRIu64, major);
    if (manifest > MANIFEST_SIZE_MAX)
        return error_set(error, ERROR_METADATA_SIZE, "the manifest's %" PRIu64 " bytes are above the limit of %s",
                         manifest, format_size(MANIFEST_SIZE_MAX).s);
    if (signature > SIGNATURES_SIZE_MAX)
        return error_set(error, ERROR_METADATA_SIZE,
                         "the metadata signature's %" PRIu64 " bytes are above the limit of %s", signature,
                         format_size(SIGNATURES_SIZE_MAX).s);
    *ret_signed_size = PAYLOAD_HEADER_SIZE + (size_t) manifest;
    *ret_signature_size = (size_t) signature;
    return 0;
}

static void begin_metadata(Metadata *m) {
    *m = (Metadata){0};
    memcpy(buffer_extend(&m->raw, PAYLOAD_HEADER_SIZE), magic, sizeof(magic));
}

static void end_metadata(Metadata *m, size_t signature_size) {
    m->signed_size = m->raw.size;
    write_be(m->raw.data + 4, 8, MAJOR_VERSION);
    write_be(m->raw.data + 12, 8, m->signed_size - PAYLOAD_HEADER_SIZE);
    write_be(m->raw.data + 20, 4, signature_size);
}

void metadata_build(Metadata *m, const Manifest *manifest, size_t signature_size) {
    begin_metadata(m);
    manifest_encode(manifest, &m->raw);
    end_metadata(m, signature_size);
}

int metadata_for_signing(const Metadata *m, uint64_t data_size, size_t signature_size, Metadata *ret, Error *error) {
    begin_metadata(ret);
    if (manifest_place_signature(m->raw.data + PAYLOAD_HEADER_SIZE, m->signed_size - PAYLOAD_HEADER_SIZE, data_size,
                                 signature_size, &ret->raw, error) < 0)
        return -1;
    end_metadata(ret, signature_size);
    return 0;
}

int metadata_with_envelope(const Metadata *m, const Buffer *envelope, Metadata *ret, Error *error) {
    begin_metadata(ret);
    if (manifest_replace_envelope(m->raw.data + PAYLOAD_HEADER_SIZE, m->signed_size - PAYLOAD_HEADER_SIZE, envelope,
                                  &ret->raw, error) < 0)
        return -1;
    end_metadata(ret, 0);
    return 0;
}

void metadata_done(Metadata *m) {
    buffer_done(&m->raw);
}

Digest metadata_digest(const Metadata *m) {
    return sha256_of(m->raw.data, m->signed_size);
}

bool metadata_is_signed(const Metadata *m) {
    return m->raw.size > m->signed_size;
}

int metadata_check_properties(const Metadata *m, const Properties *p, Error *error) {
    if (p->has_metadata_size && p->metadata_size != m->signed_size)
        return error_set(error, ERROR_METADATA_SIZE,
                         "METADATA_SIZE is %" PRIu64 ", but the payload's metadata has %zu bytes", p->metadata_size,
                         m->signed_size);
    if (!p->has_metadata_hash)
        return 0;

    Digest digest = metadata_digest(m);
    if (!digest_equal(&digest, &p->metadata_hash))
        return error_advise(error, ERROR_METADATA_SIGNATURE,
                            "use an unaltered payload and the properties that belong to it",
                            "METADATA_HASH is %s, but the payload's metadata has %s", DIGEST_BASE64(p->metadata_hash),
                            DIGEST_BASE64(digest));
    return 0;
}

static int verify_block(const void *block, size_t size, Digest digest, const Trust *trust, ErrorCode code,
                        const char *what, Signatory *ret, Error *error) {
    if (signatures_verify(block, size, &digest, trust, what, ret ? ret : &(Signatory){0}, error) == 0)
        return 0;
    if (error->code == ERROR_GENERIC)
        error->code = code;
    return -1;
}

int metadata_verify(const Metadata *m, const Trust *trust, Signatory *ret, Error *error) {
    if (!metadata_is_signed(m))
        return error_set(error, ERROR_METADATA_UNSIGNED, "the payload is not signed");
    return verify_block(m->raw.data + m->signed_size, m->raw.size - m->signed_size, metadata_digest(m), trust,
                        ERROR_METADATA_SIGNATURE, "metadata", ret, error);
}

int metadata_decode(const Metadata *m, Manifest **ret, Error *error) {
    return manifest_decode(m->raw.data + PAYLOAD_HEADER_SIZE, m->signed_size - PAYLOAD_HEADER_SIZE, ret, error);
}

uint64_t payload_size(const Metadata *m, const Manifest *manifest) {
    return m->raw.size + manifest_data_size(manifest) + manifest->signature_size;
}

void payload_hashes_init(PayloadHashes *h, const Metadata *m) {
    sha256_init(&h->signing);
    sha256_update(&h->signing, m->signed_size, m->raw.data);
    h->file = h->signing;
    h->skips_file = false;
    sha256_update(&h->file, m->raw.size - m->signed_size, m->raw.data + m->signed_size);
}

void payload_hashes_update(PayloadHashes *h, const void *data, size_t size) {
    if (size == 0)
        return;
    if (!h->skips_file)
        sha256_update(&h->file, size, data);
    sha256_update(&h->signing, size, data);
}

int payload_verify(const PayloadHashes *h, const Properties *p, const Trust *trust, const void *block, size_t size,
                   Error *error) {
    Sha256 file = h->file;

    if (size > 0)
        sha256_update(&file, size, block);

    Digest digest = sha256_result(&file);
    if (p->has_file_hash && !digest_equal(&digest, &p->file_hash))
        return error_set(error, ERROR_FILE_HASH, "FILE_HASH is %s, but the payload has %s", DIGEST_BASE64(p->file_hash),
                         DIGEST_BASE64(digest));
    if (!trust)
        return 0;
    if (size == 0)
        return error_set(error, ERROR_PAYLOAD_UNSIGNED,
                         "the payload has a metadata signature but no payload signature");
    return verify_block(block, size, sha256_result(&h->signing), trust, ERROR_PAYLOAD_SIGNATURE, "payload", NULL,
                        error);
}
