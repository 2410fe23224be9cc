#include "payload/manifest.h"

#include "payload/cipher.h"

static const struct {
    const char *name;
    bool source, data;
} types[N_OPERATION_TYPES + 1] = {
    [OP_REPLACE] = {"REPLACE", false, true},
    [OP_REPLACE_BZ] = {"REPLACE_BZ", false, true},
    [OP_MOVE] = {"MOVE", true, false},
    [OP_BSDIFF] = {"BSDIFF", true, true},
    [OP_SOURCE_COPY] = {"SOURCE_COPY", true, false},
    [OP_SOURCE_BSDIFF] = {"SOURCE_BSDIFF", true, true},
    [OP_ZERO] = {"ZERO", false, false},
    [OP_DISCARD] = {"DISCARD", false, false},
    [OP_REPLACE_XZ] = {"REPLACE_XZ", false, true},
    [OP_PUFFDIFF] = {"PUFFDIFF", true, true},
    [OP_BROTLI_BSDIFF] = {"BROTLI_BSDIFF", true, true},
    [OP_ZUCCHINI] = {"ZUCCHINI", true, true},
    [OP_LZ4DIFF_BSDIFF] = {"LZ4DIFF_BSDIFF", true, true},
    [OP_LZ4DIFF_PUFFDIFF] = {"LZ4DIFF_PUFFDIFF", true, true},
    [OP_REPLACE_ZSTD] = {"REPLACE_ZSTD", false, true},
    {"RECOMPRESS", true, true},
};

size_t operation_type_index(uint32_t type) {
    return type <= OP_REPLACE_ZSTD ? type : type == OP_RECOMPRESS ? OP_REPLACE_ZSTD + 1 : N_OPERATION_TYPES;
}

const char *operation_type_name(uint32_t type) {
    return types[operation_type_index(type)].name;
}

bool operation_reads_source(const Operation *op) {
    return types[operation_type_index(op->type)].source;
}

bool operation_has_data(const Operation *op) {
    return types[operation_type_index(op->type)].data;
}

uint32_t manifest_encoded_minor(const Manifest *m) {
    return m->minor + (m->min_version || manifest_is_encrypted(m) ? MINOR_VERSION_GUARD : 0);
}

bool manifest_is_delta(const Manifest *m) {
    for (size_t i = 0; i < m->n_partitions; i++)
        if (m->partitions[i].old_image.present)
            return true;
    return m->partial;
}

bool manifest_is_encrypted(const Manifest *m) {
    return m->envelope.size > 0;
}

bool manifest_is_locked(const Manifest *m) {
    return manifest_is_encrypted(m) && !m->cipher;
}

const Partition *manifest_find_partition(const Manifest *m, const char *name) {
    for (size_t i = 0; i < m->n_partitions; i++)
        if (streq(m->partitions[i].name, name))
            return &m->partitions[i];
    return NULL;
}

uint64_t manifest_data_size(const Manifest *m) {
    for (size_t i = m->n_partitions; i-- > 0;)
        for (size_t j = m->partitions[i].n_operations; j-- > 0;) {
            const Operation *op = &m->partitions[i].operations[j];
            if (op->data_size > 0)
                return op->data_offset + op->data_size;
        }
    return 0;
}

uint32_t partition_formats(const Partition *p) {
    uint32_t formats = 0;

    for (size_t i = 0; i < p->n_operations; i++)
        formats |= p->operations[i].formats;
    return formats;
}

const char *partition_postinstall_path(const Partition *p) {
    return isempty(p->postinstall_path) ? "postinst" : p->postinstall_path;
}

void operation_done(Operation *op) {
    free(op->source.items);
    free(op->target.items);
    *op = (Operation){0};
}

void manifest_free(Manifest *m) {
    if (!m)
        return;
    for (size_t i = 0; i < m->n_partitions; i++) {
        Partition *p = &m->partitions[i];
        for (size_t j = 0; j < p->n_operations; j++)
            operation_done(&p->operations[j]);
        free(p->operations);
        free(p->pieces);
        free(p->name);
        free(p->version);
        free(p->verity.algorithm);
        buffer_done(&p->verity.salt);
        free(p->postinstall_path);
        free(p->filesystem);
    }
    free(m->partitions);
    strv_free(m->compatibles);
    free(m->version);
    free(m->min_version);
    recompression_done(&m->recompression);
    buffer_done(&m->envelope);
    cipher_free(m->cipher);
    free(m);
}
