#include "generate/draft.h"

#include <errno.h>

#include "base/fileio.h"
#include "generate/ota-zip.h"
#include "payload/bounds.h"

#define STEP ((size_t) MIB)

static int prepare_metadata(const Draft *d, const Signers *signers, Metadata *ret, Error *error) {
    size_t block_size = signers_block_size(signers);

    if (metadata_for_signing(d->metadata, manifest_data_size(d->manifest), block_size, ret, error) < 0)
        return -1;
    if (ret->signed_size - PAYLOAD_HEADER_SIZE > MANIFEST_SIZE_MAX || block_size > SIGNATURES_SIZE_MAX)
        return error_advise(error, ERROR_GENERIC, "put fewer partitions or keys in one payload",
                            "the manifest or its signatures would be too large for a device");
    return 0;
}

/* Hashes the data, and writes it from *at on unless out is NULL. */
static int pass_data(const Draft *d, PayloadHashes *hashes, const Output *out, uint64_t *at, Error *error) {
    _cleanup_free_ uint8_t *chunk = xmalloc(STEP);

    for (const ByteRange *range = d->data; range < d->data + d->n_data; range++)
        for (uint64_t done = 0; done < range->size; done += STEP) {
            size_t size = (size_t) MIN(range->size - done, STEP);
            ssize_t n = pread_full(d->fd, chunk, size, range->offset + done);

            if (n != (ssize_t) size)
                return error_errno(error, ERROR_GENERIC, n < 0 ? errno : ENODATA, "cannot read the payload's data");
            if (out && output_write(out, *at, chunk, size, error) < 0)
                return -1;
            payload_hashes_update(hashes, chunk, size);
            *at += size;
        }
    return 0;
}

int draft_hashes(const Draft *d, const Signers *signers, Digest ret[N_SIGNED_PARTS], Error *error) {
    _cleanup_(metadata_done) Metadata metadata = {0};
    PayloadHashes hashes;
    uint64_t at = 0;

    if (prepare_metadata(d, signers, &metadata, error) < 0)
        return -1;
    payload_hashes_init(&hashes, &metadata);
    if (pass_data(d, &hashes, NULL, &at, error) < 0)
        return -1;
    ret[SIGNED_METADATA] = metadata_digest(&metadata);
    ret[SIGNED_PAYLOAD] = sha256_result(&hashes.signing);
    return 0;
}

static int write_payload(const Draft *d, const Signers *signers, const Output *out, Properties *ret, Error *error) {
    _cleanup_(metadata_done) Metadata metadata = {0};
    _cleanup_(buffer_done) Buffer block = {0};
    PayloadHashes hashes;

    if (prepare_metadata(d, signers, &metadata, error) < 0)
        return -1;
    *ret = (Properties){.metadata_hash = metadata_digest(&metadata), .metadata_size = metadata.signed_size};
    if (signers_sign(signers, SIGNED_METADATA, &ret->metadata_hash, &metadata.raw, error) < 0 ||
        output_write(out, 0, metadata.raw.data, metadata.raw.size, error) < 0)
        return -1;

    uint64_t at = metadata.raw.size;
    payload_hashes_init(&hashes, &metadata);
    if (pass_data(d, &hashes, out, &at, error) < 0)
        return -1;

    Digest digest = sha256_result(&hashes.signing);
    if (signers_sign(signers, SIGNED_PAYLOAD, &digest, &block, error) < 0)
        return -1;
    payload_hashes_update(&hashes, block.data, block.size);
    ret->file_hash = sha256_result(&hashes.file);
    ret->file_size = at + block.size;
    return output_write(out, at, block.data, block.size, error);
}

int draft_write(const Draft *d, const Signers *signers, const char *path, bool zip, Error *error) {
    _cleanup_(output_done) Output out = OUTPUT_INIT;
    Properties properties;

    if (output_open(&out, path, error) < 0 || write_payload(d, signers, &out, &properties, error) < 0)
        return -1;
    return zip ? ota_zip_write(out.path, out.fd, d->manifest, &properties, error) : output_commit(&out, error);
}
