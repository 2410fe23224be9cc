#include "generate/payload-file.h"

#include <errno.h>
#include <fcntl.h>

#include "base/fileio.h"
#include "payload/apply.h"
#include "payload/bounds.h"

int payload_file_open(const char *path, const Trust *trust, const Properties *properties, PayloadFile **ret,
                      Error *error) {
    _cleanup_(payload_file_freep) PayloadFile *f = NEW(PayloadFile, 1);
    const Metadata *metadata = &f->probe.metadata;

    f->fd = open(path, O_RDONLY | O_CLOEXEC | O_NONBLOCK);
    if (f->fd < 0)
        return error_errno(error, ERROR_GENERIC, errno, "cannot open %s", path);
    probe_init(&f->probe, 0, 0, properties);
    if (probe_run(&f->probe, f->fd, error) < 0 ||
        metadata_check_properties(metadata, &f->probe.properties, error) < 0 ||
        (trust && metadata_verify(metadata, trust, &f->signatory, error) < 0) ||
        metadata_decode(metadata, &f->manifest, error) < 0)
        return error_prefix(error, "%s", path);
    f->data = (ByteRange){f->probe.offset + metadata->raw.size, manifest_data_size(f->manifest)};
    *ret = TAKE_PTR(f);
    return 0;
}

void payload_file_free(PayloadFile *f) {
    if (!f)
        return;
    closep(&f->fd);
    probe_done(&f->probe);
    manifest_free(f->manifest);
    free(f);
}

static int read_data(const PayloadFile *f, uint64_t offset, uint64_t size, uint8_t **ret, Error *error) {
    if (size > OPERATION_DATA_MAX)
        return error_set(error, ERROR_OPERATION, "its %s of data are above the limit of %s", format_size(size).s,
                         format_size(OPERATION_DATA_MAX).s);

    _cleanup_free_ uint8_t *data = xmalloc((size_t) size);
    ssize_t n = pread_full(f->fd, data, (size_t) size, f->data.offset + offset);
    if (n < 0)
        return error_errno(error, ERROR_TRANSFER, errno, "cannot read the payload");
    if ((uint64_t) n < size)
        return probe_fail_short(&f->probe, f->data.offset + offset + (uint64_t) n, error);
    *ret = TAKE_PTR(data);
    return 0;
}

int payload_file_read(const PayloadFile *f, const Operation *op, uint8_t **ret, Error *error) {
    _cleanup_free_ uint8_t *data = NULL;

    if (op->data_size > 0 && !op->has_data_hash)
        return error_set(error, ERROR_OPERATION_HASH_MISSING, "its data has no SHA-256");
    if (read_data(f, op->data_offset, op->data_size, &data, error) < 0 || operation_check_data(op, data, error) < 0)
        return -1;
    *ret = TAKE_PTR(data);
    return 0;
}

static int hash_partition(const PayloadFile *f, const Partition *p, PayloadHashes *hashes, uint64_t *at, Error *error) {
    for (size_t i = 0; i < p->n_operations; i++) {
        const Operation *op = &p->operations[i];
        _cleanup_free_ uint8_t *data = NULL;

        if (op->data_size == 0)
            continue;
        if (op->data_offset != *at)
            return error_set(error, ERROR_OPERATION, "partition %s: the data of operation %zu is out of order", p->name,
                             i);
        if (payload_file_read(f, op, &data, error) < 0)
            return error_prefix(error, "partition %s: operation %zu", p->name, i);
        payload_hashes_update(hashes, data, (size_t) op->data_size);
        *at += op->data_size;
    }
    return 0;
}

int payload_file_verify(const PayloadFile *f, const Trust *trust, Properties *ret, Error *error) {
    const Metadata *metadata = &f->probe.metadata;
    const Manifest *m = f->manifest;
    _cleanup_free_ uint8_t *block = NULL;
    PayloadHashes hashes;
    uint64_t at = 0;

    if (probe_check_size(&f->probe, m, error) < 0)
        return -1;
    if (!f->probe.in_zip && f->probe.source_size > payload_size(metadata, m))
        return error_set(error, ERROR_FILE_SIZE, "the file goes on for %s after the payload's end",
                         format_size(f->probe.source_size - payload_size(metadata, m)).s);
    payload_hashes_init(&hashes, metadata);
    for (size_t i = 0; i < m->n_partitions; i++)
        if (hash_partition(f, &m->partitions[i], &hashes, &at, error) < 0)
            return -1;
    if (read_data(f, at, m->signature_size, &block, error) < 0 ||
        payload_verify(&hashes, &f->probe.properties, trust, block, (size_t) m->signature_size, error) < 0)
        return -1;

    payload_hashes_update(&hashes, block, (size_t) m->signature_size);
    if (ret)
        *ret = (Properties){.file_hash = sha256_result(&hashes.file),
                            .file_size = payload_size(metadata, m),
                            .metadata_hash = metadata_digest(metadata),
                            .metadata_size = metadata->signed_size};
    return 0;
}

Draft payload_file_draft(const PayloadFile *f) {
    return (Draft){f->manifest, &f->probe.metadata, f->fd, &f->data, 1};
}
