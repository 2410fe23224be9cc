/* Checks that a decoded manifest is consistent, and that this build can apply it. */
#include <inttypes.h>

#include "base/config.h"
#include "base/text.h"
#include "payload/apply.h"
#include "payload/bounds.h"
#include "payload/index.h"
#include "payload/manifest.h"
#include "payload/verity.h"

static int check_extents(const Extents *list, uint64_t blocks, const char *side, Error *error) {
    for (size_t i = 0; i < list->n; i++)
        if (!extent_fits(list->items[i], blocks))
            return error_set(error, ERROR_OPERATION,
                             "its %s extent of %" PRIu64 " blocks at %" PRIu64 " leaves the partition's %" PRIu64
                             " blocks",
                             side, list->items[i].count, list->items[i].start, blocks);
    return 0;
}

static int check_operation(const Manifest *m, const Partition *p, const Operation *op, uint64_t *data_end,
                           Error *error) {
    if (operation_check_supported(op, error) < 0 ||
        check_extents(&op->target, DIV_ROUND_UP(p->new_image.size, m->block_size), "target", error) < 0 ||
        check_extents(&op->source, DIV_ROUND_UP(p->old_image.size, m->block_size), "source", error) < 0)
        return -1;
    if (extents_blocks(&op->source) > PARTITION_SIZE_MAX / m->block_size)
        return error_set(error, ERROR_OPERATION, "it reads more than the limit of %s",
                         format_size(PARTITION_SIZE_MAX).s);
    if (op->type == OP_SOURCE_COPY && extents_blocks(&op->source) != extents_blocks(&op->target))
        return error_set(error, ERROR_OPERATION, "it copies between extents of different sizes");
    if (op->formats >> N_PACK_FORMATS != 0)
        return error_advise(error, ERROR_OPERATION, "use the full payload",
                            "it needs a compressor that is unknown here");
    if (op->memory > RECOMPRESS_MEMORY_MAX)
        return error_set(error, ERROR_OPERATION, "its %s of memory are above the limit of %s",
                         format_size(op->memory).s, format_size(RECOMPRESS_MEMORY_MAX).s);
    if (operation_has_data(op) != (op->data_size > 0))
        return error_set(error, ERROR_OPERATION, "%s has %" PRIu64 " bytes of data", operation_type_name(op->type),
                         op->data_size);
    if (op->data_size == 0)
        return 0;

    if (op->data_size > OPERATION_DATA_MAX)
        return error_set(error, ERROR_OPERATION, "its %s of data are above the limit of %s",
                         format_size(op->data_size).s, format_size(OPERATION_DATA_MAX).s);
    if (op->data_offset != *data_end)
        return error_set(error, ERROR_OPERATION,
                         "its data starts at %" PRIu64 ", but the data before it ends at %" PRIu64, op->data_offset,
                         *data_end);
    if (!op->has_data_hash)
        return error_set(error, ERROR_OPERATION_HASH_MISSING, "its data has no SHA-256");
    *data_end += op->data_size;
    return 0;
}

/* Operations run in parallel, so a block that is written twice would have no defined contents. */
static int check_disjoint(const Partition *p, Error *error) {
    _cleanup_free_ Extent *all = NULL;
    size_t n = 0;

    for (size_t i = 0; i < p->n_operations; i++)
        for (size_t j = 0; j < p->operations[i].target.n; j++)
            if (p->operations[i].target.items[j].count > 0)
                *APPEND(all, n) = p->operations[i].target.items[j];
    if (n == 0)
        return 0;
    qsort(all, n, sizeof(Extent), extent_compare);
    for (size_t i = 1; i < n; i++)
        if (extent_overlaps(all[i - 1], all[i]))
            return error_set(error, ERROR_OPERATION, "block %" PRIu64 " is written twice", all[i].start);
    return 0;
}

static int check_postinstall(const Partition *p, Error *error) {
    const char *path = partition_postinstall_path(p);
    _cleanup_free_ char *framed = xasprintf("/%s/", path);

    if (p->postinstall && (path[0] == '/' || strstr(framed, "/../")))
        return error_advise(error, ERROR_POSTINSTALL, "make the payload again with a relative path",
                            "the postinstall path '%s' leaves the partition", path);
    return 0;
}

static int check_partition(const Manifest *m, const Partition *p, uint64_t *data_end, Error *error) {
    if (!p->new_image.present)
        return error_set(error, ERROR_PARTITION_INFO, "the manifest lacks its new size and hash");
    if (MAX(p->new_image.size, p->old_image.size) > PARTITION_SIZE_MAX)
        return error_set(error, ERROR_PARTITION_INFO, "its size is above the limit of %s",
                         format_size(PARTITION_SIZE_MAX).s);
    for (size_t i = 0; i < p->n_operations; i++)
        if (check_operation(m, p, &p->operations[i], data_end, error) < 0)
            return error_prefix(error, "operation %zu", i);
    if (check_disjoint(p, error) < 0 || index_check(p, m->block_size, error) < 0 ||
        verity_check(p, m->block_size, error) < 0)
        return -1;
    return check_postinstall(p, error);
}

int manifest_check(const Manifest *m, Error *error) {
    uint64_t data_end = 0;

    if (!manifest_is_delta(m) && m->minor != MINOR_VERSION_FULL)
        return error_set(error, ERROR_MINOR_VERSION, "the full payload has minor version %" PRIu32 " instead of 0",
                         m->minor);
    if (manifest_is_delta(m) && (m->minor < MINOR_VERSION_DELTA_MIN || m->minor > MINOR_VERSION_DELTA_MAX))
        return error_set(error, ERROR_MINOR_VERSION, "the delta has minor version %" PRIu32 ", outside %d to %d",
                         m->minor, MINOR_VERSION_DELTA_MIN, MINOR_VERSION_DELTA_MAX);
    if (m->block_size < 512 || m->block_size > 64 * KIB || !powerof2(m->block_size))
        return error_set(error, ERROR_MANIFEST, "the block size %" PRIu32 " is no power of two from 512 to 65536",
                         m->block_size);
    if (m->n_partitions == 0)
        return error_set(error, ERROR_MANIFEST, "the manifest lists no partition");

    for (size_t i = 0; i < m->n_partitions; i++) {
        const Partition *p = &m->partitions[i];
        if (!partition_name_is_valid(p->name))
            return error_advise(error, ERROR_DEVICE, "make the payload again", "'%.80s' is not a partition name",
                                p->name);
        if (manifest_find_partition(m, p->name) != p)
            return error_set(error, ERROR_MANIFEST, "partition %s is listed twice", p->name);
        if (check_partition(m, p, &data_end, error) < 0)
            return error_prefix(error, "partition %s", p->name);
    }

    if (m->has_signature && m->signature_offset != data_end)
        return error_set(error, ERROR_SIGNATURE_OFFSET,
                         "the payload signature is said to start at %" PRIu64 ", but the data ends at %" PRIu64,
                         m->signature_offset, data_end);
    if (m->signature_size > SIGNATURES_SIZE_MAX)
        return error_set(error, ERROR_SIGNATURE_OFFSET, "the payload signature is above the limit of %s",
                         format_size(SIGNATURES_SIZE_MAX).s);
    return 0;
}
