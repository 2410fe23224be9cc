/* Decodes and encodes the manifest's protobuf. */
#include "base/text.h"
#include "payload/bounds.h"
#include "payload/envelope.h"
#include "payload/index.h"
#include "payload/manifest.h"
#include "proto/payload.pb-c.h"

/* A two-byte field can cost protobuf-c a hundred bytes, so the size of a message does not bound its memory. */
#define UNPACK_OVERHEAD_MAX (96 * MIB)
#define MALLOC_OVERHEAD 16

static void *capped_alloc(void *userdata, size_t size) {
    uint64_t *left = userdata;

    if ((uint64_t) size + MALLOC_OVERHEAD > *left)
        return NULL;
    *left -= size + MALLOC_OVERHEAD;
    return malloc(size);
}

static void capped_free(_unused_ void *userdata, void *p) {
    free(p);
}

static void *unpack(const ProtobufCMessageDescriptor *descriptor, const void *data, size_t size, Error *error) {
    uint64_t left = size + UNPACK_OVERHEAD_MAX;
    ProtobufCAllocator allocator = {capped_alloc, capped_free, &left};
    void *message = protobuf_c_message_unpack(descriptor, &allocator, size, size > 0 ? data : "");

    if (!message)
        error_set(error, ERROR_MANIFEST,
                  "the manifest does not parse: its %s message is malformed or has too many fields",
                  descriptor->short_name);
    return message;
}

static void message_freep(void *p) {
    protobuf_c_message_free_unpacked(*(ProtobufCMessage **) p, NULL);
}

static int decode_string(const char *s, char **ret, Error *error) {
    if (s && strlen(s) > MANIFEST_STRING_MAX)
        return error_set(error, ERROR_MANIFEST, "the manifest has a string above the limit of %d bytes",
                         MANIFEST_STRING_MAX);
    set_string(ret, isempty(s) ? NULL : s);
    return 0;
}

static bool decode_digest(ProtobufCBinaryData data, Digest *ret) {
    if (data.len != sizeof(ret->bytes))
        return false;
    memcpy(ret->bytes, data.data, data.len);
    return true;
}

static Extent decode_extent(const Wire__Range *range) {
    return range ? (Extent){range->start, range->count} : (Extent){0};
}

static Extents decode_extents(Wire__Range *const *ranges, size_t n) {
    Extents list = {n > 0 ? NEW(Extent, n) : NULL, n};

    for (size_t i = 0; i < n; i++)
        list.items[i] = decode_extent(ranges[i]);
    return list;
}

static int decode_operation(ProtobufCBinaryData data, Operation *op, Error *error) {
    _cleanup_(message_freep) Wire__Operation *w = unpack(&wire__operation__descriptor, data.data, data.len, error);

    if (!w)
        return -1;
    if (w->n_source > OPERATION_EXTENTS_MAX || w->n_target > OPERATION_EXTENTS_MAX)
        return error_set(error, ERROR_MANIFEST, "an operation has more than the limit of %d extents",
                         OPERATION_EXTENTS_MAX);
    op->type = w->type;
    op->data_offset = w->data_offset;
    op->data_size = w->data_size;
    op->formats = w->formats;
    op->memory = w->memory;
    op->source = decode_extents(w->source, w->n_source);
    op->target = decode_extents(w->target, w->n_target);
    op->has_data_hash = decode_digest(w->data_hash, &op->data_hash);
    op->has_source_hash = decode_digest(w->source_hash, &op->source_hash);
    if (w->source_hash.len > 0 && !op->has_source_hash)
        return error_set(error, ERROR_MANIFEST, "an operation's source hash is not a SHA-256");
    return 0;
}

static int decode_partition(ProtobufCBinaryData data, Partition *p, size_t *operations_left, Error *error) {
    _cleanup_(message_freep) Wire__Partition *w = unpack(&wire__partition__descriptor, data.data, data.len, error);

    if (!w)
        return -1;
    if (w->n_operations > *operations_left)
        return error_set(error, ERROR_MANIFEST, "the manifest has more than the limit of %d operations",
                         OPERATIONS_MAX);
    *operations_left -= w->n_operations;

    p->name = xstrndup(w->name, MANIFEST_STRING_MAX);
    if (decode_string(w->version, &p->version, error) < 0 ||
        decode_string(w->postinstall_path, &p->postinstall_path, error) < 0 ||
        decode_string(w->filesystem, &p->filesystem, error) < 0 ||
        decode_string(w->tree_algorithm, &p->verity.algorithm, error) < 0)
        return -1;
    p->postinstall = w->postinstall;
    p->postinstall_optional = w->postinstall_optional;
    if (w->old_image) {
        p->old_image = (Image){.present = true, .size = w->old_image->size};
        decode_digest(w->old_image->hash, &p->old_image.hash);
    }
    if (w->new_image) {
        p->new_image.size = w->new_image->size;
        p->new_image.present = decode_digest(w->new_image->hash, &p->new_image.hash);
        p->new_image.has_stripe_hash = decode_digest(w->new_image->stripe_hash, &p->new_image.stripe_hash);
    }
    p->verity.tree_data = decode_extent(w->tree_data);
    p->verity.tree = decode_extent(w->tree);
    p->verity.fec_data = decode_extent(w->fec_data);
    p->verity.fec = decode_extent(w->fec);
    p->verity.fec_roots = w->fec_roots;
    buffer_append(&p->verity.salt, w->tree_salt.data, w->tree_salt.len);

    p->operations = NEW(Operation, w->n_operations);
    p->n_operations = w->n_operations;
    for (size_t i = 0; i < w->n_operations; i++)
        if (decode_operation(w->operations[i], &p->operations[i], error) < 0)
            return -1;
    return w->has_index ? index_decode(w->index.data, w->index.len, p, error) : 0;
}

static int decode_compatibles(const Wire__Manifest *w, Manifest *m, Error *error) {
    if (w->n_also_compatible >= COMPATIBLES_MAX)
        return error_set(error, ERROR_MANIFEST, "the manifest has more than the limit of %d compatible strings",
                         COMPATIBLES_MAX);
    for (size_t i = 0; i <= w->n_also_compatible; i++) {
        _cleanup_free_ char *name = NULL;

        if (decode_string(i < w->n_also_compatible ? w->also_compatible[i] : w->compatible, &name, error) < 0)
            return -1;
        if (name)
            strv_add(&m->compatibles, name);
    }
    return 0;
}

static int decode_recompression(const Wire__Recompression *w, Recompression *r, Error *error) {
    if (w->n_compressors > COMPRESSORS_MAX || w->sample.len > RECOMPRESSION_SAMPLE_MAX)
        return error_set(error, ERROR_MANIFEST, "the manifest is above the limit of %d compressors and a sample of %s",
                         COMPRESSORS_MAX, format_size(RECOMPRESSION_SAMPLE_MAX).s);
    buffer_append(&r->sample, w->sample.data, w->sample.len);
    for (size_t i = 0; i < MIN(w->n_unpacked, N_PACK_FORMATS); i++)
        r->unpacked[i] = w->unpacked[i];
    for (size_t i = 0; i < w->n_compressors; i++) {
        const Wire__Compressor *from = w->compressors[i];
        ByteReader packing = {from->packing.data, from->packing.len, false};
        Compressor *c = APPEND(r->compressors, r->n_compressors);

        *c = (Compressor){.packing = packing_decode(&packing), .total = from->total, .largest = from->largest};
        if (packing.failed || packing.left > 0 || !decode_digest(from->sample_hash, &c->sample_hash))
            return error_advise(error, ERROR_MANIFEST, "use the full payload",
                                "the manifest names a compressor or a setting that is unknown here");
        if (decode_string(from->version, &c->version, error) < 0)
            return -1;
    }
    return 0;
}

int manifest_decode(const void *data, size_t size, Manifest **ret, Error *error) {
    _cleanup_(message_freep) Wire__Manifest *w = unpack(&wire__manifest__descriptor, data, size, error);
    _cleanup_(manifest_freep) Manifest *m = NEW(Manifest, 1);
    size_t operations_left = OPERATIONS_MAX;

    if (!w || decode_compatibles(w, m, error) < 0 || decode_string(w->version, &m->version, error) < 0 ||
        decode_string(w->min_version, &m->min_version, error) < 0)
        return -1;
    if (w->recompression && decode_recompression(w->recompression, &m->recompression, error) < 0)
        return -1;
    if (w->has_envelope && envelope_check(w->envelope.data, w->envelope.len, error) < 0)
        return -1;
    if (w->has_envelope)
        buffer_append(&m->envelope, w->envelope.data, w->envelope.len);
    if (w->n_partitions > PARTITIONS_MAX)
        return error_set(error, ERROR_MANIFEST, "the manifest has more than the limit of %d partitions",
                         PARTITIONS_MAX);
    m->block_size = w->block_size;
    m->minor =
        w->minor - ((m->min_version || w->has_envelope) && w->minor >= MINOR_VERSION_GUARD ? MINOR_VERSION_GUARD : 0);
    m->partial = w->partial;
    m->timestamp = w->timestamp;
    m->has_signature = w->has_signature_offset && w->signature_size > 0;
    m->signature_offset = w->signature_offset;
    m->signature_size = m->has_signature ? w->signature_size : 0;
    m->partitions = NEW(Partition, w->n_partitions);
    m->n_partitions = w->n_partitions;
    for (size_t i = 0; i < w->n_partitions; i++)
        if (decode_partition(w->partitions[i], &m->partitions[i], &operations_left, error) < 0)
            return -1;
    *ret = TAKE_PTR(m);
    return 0;
}

static ProtobufCBinaryData pack(const ProtobufCMessage *message) {
    ProtobufCBinaryData packed = {.len = protobuf_c_message_get_packed_size(message)};

    packed.data = xmalloc(packed.len);
    protobuf_c_message_pack(message, packed.data);
    return packed;
}

static void free_packed(ProtobufCBinaryData *list, size_t n) {
    for (size_t i = 0; i < n; i++)
        free(list[i].data);
    free(list);
}

static ProtobufCBinaryData encode_digest(const Digest *digest) {
    return (ProtobufCBinaryData){sizeof(digest->bytes), (uint8_t *) digest->bytes};
}

static Wire__Range *encode_extent(Extent e, Wire__Range *w) {
    wire__range__init(w);
    w->has_start = w->has_count = true;
    w->start = e.start;
    w->count = e.count;
    return w;
}

static Wire__Image *encode_image(const Image *image, Wire__Image *w) {
    wire__image__init(w);
    w->has_size = w->has_hash = true;
    w->size = image->size;
    w->hash = encode_digest(&image->hash);
    w->has_stripe_hash = image->has_stripe_hash;
    w->stripe_hash = encode_digest(&image->stripe_hash);
    return image->present ? w : NULL;
}

static ProtobufCBinaryData encode_operation(const Operation *op) {
    size_t n = op->source.n + op->target.n;
    _cleanup_free_ Wire__Range *ranges = NEW(Wire__Range, n);
    _cleanup_free_ Wire__Range **pointers = NEW(Wire__Range *, n);
    Wire__Operation w = WIRE__OPERATION__INIT;

    for (size_t i = 0; i < n; i++)
        pointers[i] =
            encode_extent(i < op->source.n ? op->source.items[i] : op->target.items[i - op->source.n], &ranges[i]);
    w.type = op->type;
    w.n_source = op->source.n;
    w.source = pointers;
    w.n_target = op->target.n;
    w.target = pointers + op->source.n;
    w.has_data_offset = w.has_data_size = op->data_size > 0;
    w.data_offset = op->data_offset;
    w.data_size = op->data_size;
    w.has_formats = w.has_memory = op->type == OP_RECOMPRESS;
    w.formats = op->formats;
    w.memory = op->memory;
    w.has_data_hash = op->has_data_hash;
    w.data_hash = encode_digest(&op->data_hash);
    w.has_source_hash = op->has_source_hash;
    w.source_hash = encode_digest(&op->source_hash);
    return pack(&w.base);
}

static ProtobufCBinaryData encode_partition(const Partition *p) {
    Wire__Partition w = WIRE__PARTITION__INIT;
    const Verity *v = &p->verity;
    Wire__Image images[2];
    Wire__Range ranges[4];
    _cleanup_(buffer_done) Buffer index = {0};

    w.name = p->name;
    w.version = p->version;
    w.old_image = encode_image(&p->old_image, &images[0]);
    w.new_image = encode_image(&p->new_image, &images[1]);
    w.has_postinstall = w.postinstall = p->postinstall;
    w.has_postinstall_optional = w.postinstall_optional = p->postinstall_optional;
    w.postinstall_path = p->postinstall_path;
    w.filesystem = p->filesystem;
    if (v->tree.count > 0) {
        w.tree_data = encode_extent(v->tree_data, &ranges[0]);
        w.tree = encode_extent(v->tree, &ranges[1]);
        w.tree_algorithm = v->algorithm;
        w.has_tree_salt = v->salt.size > 0;
        w.tree_salt = (ProtobufCBinaryData){v->salt.size, v->salt.data};
    }
    if (v->fec.count > 0) {
        w.fec_data = encode_extent(v->fec_data, &ranges[2]);
        w.fec = encode_extent(v->fec, &ranges[3]);
        w.has_fec_roots = true;
        w.fec_roots = v->fec_roots;
    }
    index_encode(p, &index);
    w.has_index = p->pieces != NULL;
    w.index = (ProtobufCBinaryData){index.size, index.data ? index.data : (uint8_t *) ""};
    w.n_operations = p->n_operations;
    w.operations = NEW(ProtobufCBinaryData, p->n_operations);
    for (size_t i = 0; i < p->n_operations; i++)
        w.operations[i] = encode_operation(&p->operations[i]);

    ProtobufCBinaryData packed = pack(&w.base);
    free_packed(w.operations, w.n_operations);
    return packed;
}

/* It borrows from r, and has arrays of its own. */
static Wire__Recompression encode_recompression(const Recompression *r) {
    Wire__Recompression w = WIRE__RECOMPRESSION__INIT;

    w.has_sample = true;
    w.sample = (ProtobufCBinaryData){r->sample.size, r->sample.data};
    w.n_unpacked = N_PACK_FORMATS;
    w.unpacked = (uint64_t *) r->unpacked;
    for (size_t i = 0; i < r->n_compressors; i++) {
        const Compressor *c = &r->compressors[i];
        Wire__Compressor *to = *APPEND(w.compressors, w.n_compressors) = NEW(Wire__Compressor, 1);
        Buffer packing = {0};

        wire__compressor__init(to);
        packing_encode(&c->packing, &packing);
        to->packing = (ProtobufCBinaryData){packing.size, packing.data};
        to->total = c->total;
        to->largest = c->largest;
        to->version = c->version;
        to->sample_hash = encode_digest(&c->sample_hash);
    }
    return w;
}

static void wire_recompression_done(Wire__Recompression *w) {
    for (size_t i = 0; i < w->n_compressors; i++) {
        free(w->compressors[i]->packing.data);
        free(w->compressors[i]);
    }
    free(w->compressors);
}

void manifest_encode(const Manifest *m, Buffer *out) {
    _cleanup_(wire_recompression_done) Wire__Recompression recompression = encode_recompression(&m->recompression);
    Wire__Manifest w = WIRE__MANIFEST__INIT;

    w.has_block_size = w.has_minor = w.has_timestamp = true;
    w.block_size = m->block_size;
    w.minor = manifest_encoded_minor(m);
    w.timestamp = m->timestamp;
    w.has_partial = w.partial = m->partial;
    if (m->compatibles) {
        w.also_compatible = m->compatibles;
        w.n_also_compatible = strv_length(m->compatibles) - 1;
        w.compatible = m->compatibles[w.n_also_compatible];
    }
    w.version = m->version;
    w.min_version = m->min_version;
    w.has_envelope = manifest_is_encrypted(m);
    w.envelope = (ProtobufCBinaryData){m->envelope.size, m->envelope.data};
    w.recompression = recompression.n_compressors > 0 ? &recompression : NULL;
    w.has_signature_offset = w.has_signature_size = m->has_signature;
    w.signature_offset = m->signature_offset;
    w.signature_size = m->signature_size;
    w.n_partitions = m->n_partitions;
    w.partitions = NEW(ProtobufCBinaryData, m->n_partitions);
    for (size_t i = 0; i < m->n_partitions; i++)
        w.partitions[i] = encode_partition(&m->partitions[i]);

    wire__manifest__pack(&w, buffer_extend(out, wire__manifest__get_packed_size(&w)));
    free_packed(w.partitions, w.n_partitions);
}

int manifest_place_signature(const void *data, size_t size, uint64_t signature_offset, uint64_t signature_size,
                             Buffer *out, Error *error) {
    _cleanup_(message_freep) Wire__Manifest *w = unpack(&wire__manifest__descriptor, data, size, error);

    if (!w)
        return -1;
    w->has_signature_offset = w->has_signature_size = signature_size > 0;
    w->signature_offset = signature_offset;
    w->signature_size = signature_size;
    wire__manifest__pack(w, buffer_extend(out, wire__manifest__get_packed_size(w)));
    return 0;
}

int manifest_replace_envelope(const void *data, size_t size, const Buffer *envelope, Buffer *out, Error *error) {
    _cleanup_(message_freep) Wire__Manifest *w = unpack(&wire__manifest__descriptor, data, size, error);

    if (!w)
        return -1;

    Wire__Manifest changed = *w;
    changed.envelope = (ProtobufCBinaryData){envelope->size, envelope->data};
    wire__manifest__pack(&changed, buffer_extend(out, wire__manifest__get_packed_size(&changed)));
    return 0;
}
