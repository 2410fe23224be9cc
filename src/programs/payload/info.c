/* "update-payload info": shows a payload's manifest as text or JSON. */
#include <inttypes.h>

#include "base/log.h"
#include "generate/payload-file.h"
#include "payload/apply.h"
#include "payload/envelope.h"
#include "payload/index.h"
#include "payload/signatures.h"
#include "programs/payload/commands.h"
#include "storage/map.h"

static const char help[] = "Usage: update-payload info [--json] PAYLOAD\n"
                           "Shows what a payload or OTA zip holds and where its bytes go. It verifies nothing.\n";

/* The operations of one type. Types that we do not know share the last entry. */
typedef struct Usage {
    const char *name;
    uint64_t count, data_size, target_size;
} Usage;

typedef struct Usages {
    Usage types[N_OPERATION_TYPES + 1];
    uint64_t data_size;
} Usages;

static Usages count_usage(const Manifest *m, const Partition *p) {
    Usages all = {0};

    for (const Operation *op = p->operations; op < p->operations + p->n_operations; op++) {
        Usage *u = &all.types[operation_type_index(op->type)];
        u->name = operation_type_name(op->type) ? operation_type_name(op->type) : "UNKNOWN";
        u->count++;
        u->data_size += op->data_size;
        u->target_size += extents_blocks(&op->target) * m->block_size;
        all.data_size += op->data_size;
    }
    return all;
}

/* What the most demanding RECOMPRESS operation takes, with its data. */
static uint64_t recompress_memory(const Manifest *m) {
    uint64_t most = 0;

    for (size_t i = 0; i < m->n_partitions; i++)
        for (size_t j = 0; j < m->partitions[i].n_operations; j++) {
            const Operation *op = &m->partitions[i].operations[j];
            if (op->type == OP_RECOMPRESS)
                most = MAX(most, operation_memory(op, NULL, m->block_size) + op->data_size);
        }
    return most;
}

/* One line for each format and level: the other settings tell a release manager little. */
static bool sum_compressors(const Recompression *r, const Compressor *c, uint64_t *ret_total) {
    *ret_total = 0;
    for (const Compressor *other = r->compressors; other < r->compressors + r->n_compressors; other++)
        if (other->packing.format == c->packing.format && other->packing.level == c->packing.level) {
            if (other < c)
                return false;
            *ret_total += other->total;
        }
    return true;
}

/* NULL where no library has a say. */
static const char *library_of(const Compressor *c) {
    return c->packing.format == PACK_DEFLATE ? NULL : pack_format_library(c->packing.format);
}

static size_t count_signatures(const Metadata *m) {
    return signatures_count(m->raw.data + m->signed_size, m->raw.size - m->signed_size);
}

static const char *kind_of(const Manifest *m) {
    for (size_t i = 0; i < m->n_partitions; i++)
        if (m->partitions[i].old_image.present)
            return "delta";
    return "full";
}

/* The room that a device borrows for each partition that it has one copy of. All 0 for a payload that it would refuse.
 */
static uint64_t *list_snapshot_sizes(const Manifest *m) {
    uint64_t *sizes = NEW(uint64_t, m->n_partitions);
    Error ignored;

    if (manifest_check(m, &ignored) < 0)
        return sizes;
    for (size_t i = 0; i < m->n_partitions; i++) {
        _cleanup_(map_done) Map map = {0};

        map_plan(&(Blueprint){.partition = &m->partitions[i], .block_size = m->block_size}, &map);
        sizes[i] = map.store_size;
    }
    return sizes;
}

static char *salt_in_hex(const Verity *v) {
    Buffer text = {0};

    for (size_t i = 0; i < v->salt.size; i++)
        buffer_printf(&text, "%02x", v->salt.data[i]);
    return buffer_take(&text);
}

/* The manifest's strings are not ours, and must not steer the terminal. */
static _printf_(2, 3) void print_field(const char *name, const char *format, ...) {
    char text[4096];
    va_list arguments;

    va_start(arguments, format);
    vsnprintf(text, sizeof(text), format, arguments);
    va_end(arguments);
    printf("%-14s%s\n", name, text_make_printable(text));
}

static void print_image(const char *name, const Image *image) {
    if (image->present)
        print_field(name, "%s, SHA-256 %s", format_size(image->size).s, DIGEST_HEX(image->hash));
}

static void print_partition(const Manifest *m, const Partition *p, uint64_t total, uint64_t snapshot) {
    _cleanup_free_ char *salt = salt_in_hex(&p->verity);
    Usages usages = count_usage(m, p);

    putchar('\n');
    print_field("Partition:", "%s", p->name);
    print_image("Old image:", &p->old_image);
    print_image("New image:", &p->new_image);
    if (p->pieces)
        print_field("Index:", "%zu pieces", partition_count_pieces(p));
    if (snapshot > 0)
        print_field("Snapshot:", "%s (%" PRIu64 " bytes), where the partition has one copy", format_size(snapshot).s,
                    snapshot);
    if (p->postinstall)
        print_field("Postinstall:", "%s%s", partition_postinstall_path(p),
                    p->postinstall_optional ? " (optional)" : "");
    if (p->verity.tree.count > 0)
        print_field("Hash tree:", "%s, %" PRIu64 " blocks at block %" PRIu64 ", salt %s", strempty(p->verity.algorithm),
                    p->verity.tree.count, p->verity.tree.start, *salt ? salt : "-");
    if (p->verity.fec.count > 0)
        print_field("FEC:", "%" PRIu32 " roots, %" PRIu64 " blocks at block %" PRIu64, p->verity.fec_roots,
                    p->verity.fec.count, p->verity.fec.start);
    printf("  %-18s%8s%14s%14s%8s\n", "Operation", "Count", "Writes", "Data", "Share");
    for (uint32_t type = 0; type < ELEMENTSOF(usages.types); type++) {
        const Usage *u = &usages.types[type];
        if (u->count > 0)
            printf("  %-18s%8" PRIu64 "%14s%14s%7.1f%%\n", u->name, u->count, format_size(u->target_size).s,
                   format_size(u->data_size).s, 100 * (double) u->data_size / (double) total);
    }
}

static void print_recompression(const Manifest *m) {
    const Recompression *r = &m->recompression;
    uint64_t total;

    if (r->n_compressors == 0)
        return;
    print_field("Recompresses:", "in about %.1f s of one server core, with up to %s of memory",
                recompression_seconds(r), format_size(recompress_memory(m)).s);
    for (const Compressor *c = r->compressors; c < r->compressors + r->n_compressors; c++)
        if (sum_compressors(r, c, &total))
            print_field("", "%s with %s level %" PRIu32 "%s%s %s", format_size(total).s,
                        pack_format_name(c->packing.format), c->packing.level, library_of(c) ? ", as " : ", on any",
                        library_of(c) ? library_of(c) : "", library_of(c) ? strempty(c->version) : "device");
}

static void visit_chains(const Metadata *m, void (*visit)(void *, size_t, const Certificates *), void *userdata) {
    signatures_visit_chains(m->raw.data + m->signed_size, m->raw.size - m->signed_size, visit, userdata);
}

static void print_chain(_unused_ void *userdata, _unused_ size_t index, const Certificates *chain) {
    for (size_t i = 0; i < chain->n; i++)
        print_field(i == 0 ? "Certificate:" : "  issued by", "'%s', serial %s, until %s",
                    certificate_subject(chain->items[i]).s, certificate_serial(chain->items[i]).s,
                    format_date(gnutls_x509_crt_get_expiration_time(chain->items[i])).s);
    print_field("  issued by", "'%s'", certificate_issuer(chain->items[chain->n - 1]).s);
}

static void print_text(const PayloadFile *f) {
    const Metadata *metadata = &f->probe.metadata;
    const Manifest *m = f->manifest;
    _cleanup_free_ uint64_t *snapshots = list_snapshot_sizes(m);
    uint64_t total = payload_size(metadata, m);

    print_field("Payload:", "%s%s%s, minor version %" PRIu32 "%s", kind_of(m),
                manifest_is_adaptive(m) ? ", adaptive" : "", m->partial ? ", partial" : "", manifest_encoded_minor(m),
                f->probe.in_zip ? ", in an OTA zip" : "");
    print_field("Size:", "%s (%" PRIu64 " bytes)", format_size(total).s, total);
    print_field("Metadata:", "%s", format_size(metadata->raw.size).s);
    print_field("Signatures:", "%zu", count_signatures(metadata));
    visit_chains(metadata, print_chain, NULL);
    if (manifest_is_encrypted(m)) {
        _cleanup_free_ char *recipients = envelope_describe(&m->envelope);
        print_field("Encrypted to:", "%s", recipients);
    }
    for (char **name = m->compatibles; name && *name; name++)
        print_field("Compatible:", "%s", *name);
    if (m->version)
        print_field("Version:", "%s", m->version);
    if (m->min_version)
        print_field("Min version:", "%s", m->min_version);
    print_field("Timestamp:", "%" PRId64, m->timestamp);
    print_recompression(m);
    for (size_t i = 0; i < m->n_partitions; i++)
        print_partition(m, &m->partitions[i], total, snapshots[i]);
}

static void json_string(Buffer *b, const char *before, const char *value) {
    buffer_printf(b, "%s", before);
    json_append_string(b, value);
}

static void json_image(Buffer *b, const char *name, const Image *image) {
    if (image->present)
        buffer_printf(b, ",\"%s\":{\"size\":%" PRIu64 ",\"sha256\":\"%s\"}", name, image->size,
                      DIGEST_HEX(image->hash));
    else
        buffer_printf(b, ",\"%s\":null", name);
}

static void json_verity(Buffer *b, const Verity *v) {
    _cleanup_free_ char *salt = salt_in_hex(v);

    if (v->tree.count == 0 && v->fec.count == 0) {
        buffer_printf(b, ",\"verity\":null");
        return;
    }
    json_string(b, ",\"verity\":{\"algorithm\":", v->algorithm);
    buffer_printf(b,
                  ",\"salt\":\"%s\",\"data_blocks\":%" PRIu64 ",\"tree_start\":%" PRIu64 ",\"tree_blocks\":%" PRIu64
                  ",\"fec_start\":%" PRIu64 ",\"fec_blocks\":%" PRIu64 ",\"fec_roots\":%" PRIu32 "}",
                  salt, v->tree_data.count, v->tree.start, v->tree.count, v->fec.start, v->fec.count,
                  v->fec.count > 0 ? v->fec_roots : 0);
}

static void json_partition(Buffer *b, const Manifest *m, const Partition *p, uint64_t snapshot) {
    Usages usages = count_usage(m, p);
    const char *separator = "";

    json_string(b, "{\"name\":", p->name);
    json_string(b, ",\"version\":", p->version);
    json_image(b, "old", &p->old_image);
    json_image(b, "new", &p->new_image);
    json_string(b, ",\"postinstall\":", p->postinstall ? partition_postinstall_path(p) : NULL);
    buffer_printf(b, ",\"postinstall_optional\":%s", p->postinstall_optional ? "true" : "false");
    json_string(b, ",\"filesystem\":", p->filesystem);
    json_verity(b, &p->verity);
    buffer_printf(b, ",\"pieces\":%zu", partition_count_pieces(p));
    buffer_printf(b, ",\"snapshot_size\":%" PRIu64, snapshot);
    buffer_printf(b, ",\"data_size\":%" PRIu64 ",\"operations\":{", usages.data_size);
    for (uint32_t type = 0; type < ELEMENTSOF(usages.types); type++) {
        const Usage *u = &usages.types[type];
        if (u->count == 0)
            continue;
        buffer_printf(b, "%s\"%s\":{\"count\":%" PRIu64 ",\"data_size\":%" PRIu64 ",\"target_size\":%" PRIu64 "}",
                      separator, u->name, u->count, u->data_size, u->target_size);
        separator = ",";
    }
    buffer_printf(b, "}}");
}

static void json_recompression(Buffer *b, const Manifest *m) {
    const Recompression *r = &m->recompression;
    uint64_t total;

    if (r->n_compressors == 0) {
        buffer_printf(b, ",\"recompress\":null");
        return;
    }
    buffer_printf(b, ",\"recompress\":{\"seconds\":%.3f,\"memory\":%" PRIu64 ",\"compressors\":[",
                  recompression_seconds(r), recompress_memory(m));
    for (const Compressor *c = r->compressors; c < r->compressors + r->n_compressors; c++)
        if (sum_compressors(r, c, &total)) {
            json_string(b, c > r->compressors ? ",{\"format\":" : "{\"format\":", pack_format_name(c->packing.format));
            json_string(b, ",\"library\":", library_of(c));
            json_string(b, ",\"version\":", library_of(c) ? c->version : NULL);
            buffer_printf(b, ",\"level\":%" PRIu32 ",\"size\":%" PRIu64 "}", c->packing.level, total);
        }
    buffer_printf(b, "]}");
}

static void json_chain(void *userdata, size_t index, const Certificates *chain) {
    Buffer *b = userdata;

    buffer_printf(b, "%s{\"signature\":%zu,\"certificates\":[", b->data[b->size - 1] == '[' ? "" : ",", index);
    for (size_t i = 0; i < chain->n; i++) {
        gnutls_x509_crt_t c = chain->items[i];

        json_string(b, i > 0 ? ",{\"subject\":" : "{\"subject\":", certificate_subject(c).s);
        json_string(b, ",\"issuer\":", certificate_issuer(c).s);
        json_string(b, ",\"serial\":", certificate_serial(c).s);
        buffer_printf(b, ",\"not_before\":%" PRId64 ",\"not_after\":%" PRId64 "}",
                      (int64_t) gnutls_x509_crt_get_activation_time(c),
                      (int64_t) gnutls_x509_crt_get_expiration_time(c));
    }
    buffer_printf(b, "]}");
}

static void json_recipients(Buffer *b, const Manifest *m) {
    const char *separator = "";
    size_t at = 0;

    buffer_printf(b, ",\"recipients\":[");
    for (Recipient r; envelope_next(&m->envelope, &at, &r); separator = ",")
        json_string(b, separator, recipient_fingerprint(&r.id).s);
    buffer_printf(b, "]");
}

static void print_json(const PayloadFile *f) {
    const Metadata *metadata = &f->probe.metadata;
    const Manifest *m = f->manifest;
    _cleanup_free_ uint64_t *snapshots = list_snapshot_sizes(m);
    _cleanup_(buffer_done) Buffer b = {0};

    buffer_printf(&b,
                  "{\"kind\":\"%s\",\"partial\":%s,\"minor_version\":%" PRIu32 ",\"block_size\":%" PRIu32
                  ",\"offset\":%" PRIu64 ",\"size\":%" PRIu64 ",\"metadata_size\":%zu,\"signatures\":%zu"
                  ",\"timestamp\":%" PRId64,
                  kind_of(m), m->partial ? "true" : "false", manifest_encoded_minor(m), m->block_size, f->probe.offset,
                  payload_size(metadata, m), metadata->signed_size, count_signatures(metadata), m->timestamp);
    buffer_printf(&b, ",\"adaptive\":%s", manifest_is_adaptive(m) ? "true" : "false");
    json_string(&b, ",\"compatible\":", strv_last(m->compatibles));
    buffer_printf(&b, ",\"compatibles\":[");
    for (size_t i = 0; m->compatibles && m->compatibles[i]; i++)
        json_string(&b, i > 0 ? "," : "", m->compatibles[i]);
    json_string(&b, "],\"version\":", m->version);
    json_string(&b, ",\"min_version\":", m->min_version);
    buffer_printf(&b, ",\"chains\":[");
    visit_chains(metadata, json_chain, &b);
    buffer_printf(&b, "]");
    json_recompression(&b, m);
    json_recipients(&b, m);
    buffer_printf(&b, ",\"partitions\":[");
    for (size_t i = 0; i < m->n_partitions; i++) {
        buffer_printf(&b, "%s", i > 0 ? "," : "");
        json_partition(&b, m, &m->partitions[i], snapshots[i]);
    }
    printf("%s]}\n", buffer_string(&b));
}

int command_info(int argc, char **argv) {
    static const struct option options[] = {{"json", no_argument, NULL, OPTION_FIRST}, OPTIONS_END};
    _cleanup_(payload_file_freep) PayloadFile *f = NULL;
    bool json = false;
    Error error;

    for (int option; (option = getopt_long(argc, argv, "h", options, NULL)) >= 0; json = true)
        if (option != OPTION_FIRST)
            options_exit(option, help);
    if (payload_file_open(payload_argument(argc, argv), NULL, NULL, &f, &error) < 0)
        return log_failure(&error);
    (json ? print_json : print_text)(f);
    return EXIT_SUCCESS;
}
