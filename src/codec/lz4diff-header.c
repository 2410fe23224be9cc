#include "codec/lz4diff-header.h"

#include <inttypes.h>

#include "base/sha256.h"
#include "base/text.h"

/* The magic, a u32 version, the u32 size of a protobuf, and one unused byte. */
#define MAGIC "LZ4DIFF"
#define VERSION_AT 7
#define SIZE_AT 11
#define PREFIX_SIZE 16
#define VERSION 1

/* The protobuf is read in place: its fix-ups can be as large as the file, and protobuf-c would copy them. */
enum {
    WIRE_NUMBER = 0,
    WIRE_FIXED64 = 1,
    WIRE_BYTES = 2,
    WIRE_FIXED32 = 5
};
#define NUMBER(field) ((field) << 3 | WIRE_NUMBER)
#define BYTES(field) ((field) << 3 | WIRE_BYTES)

enum {
    HEADER_SOURCE = BYTES(1),
    HEADER_TARGET = BYTES(2),
    HEADER_INNER_TYPE = NUMBER(3)
};
enum {
    MAP_COMPRESSOR = BYTES(1),
    MAP_CLUSTER = BYTES(2),
    MAP_PADS_IN_FRONT = NUMBER(3)
};
enum {
    COMPRESSOR_ALGORITHM = NUMBER(1),
    COMPRESSOR_LEVEL = NUMBER(2)
};
enum {
    CLUSTER_START = NUMBER(1),
    CLUSTER_SIZE = NUMBER(2),
    CLUSTER_PACKED_SIZE = NUMBER(3),
    CLUSTER_HASH = BYTES(4),
    CLUSTER_FIXUP = BYTES(5),
};

/* What is left of a message. */
typedef struct Message {
    const uint8_t *data;
    size_t size;
} Message;

typedef struct Field {
    uint64_t tag, number;
    Message bytes;
} Field;

static bool take_number(Message *m, uint64_t *ret) {
    *ret = 0;
    for (unsigned shift = 0; shift < 64 && m->size > 0; shift += 7) {
        uint8_t byte = *m->data++;

        m->size--;
        *ret |= (uint64_t) (byte & 0x7f) << shift;
        if (byte < 0x80)
            return true;
    }
    return false;
}

static bool take_bytes(Message *m, uint64_t size, Message *ret) {
    if (size > m->size)
        return false;
    *ret = (Message){m->data, (size_t) size};
    *m = (Message){m->data + size, m->size - ret->size};
    return true;
}

static bool take_value(Message *m, Field *f) {
    switch (f->tag & 7) {
    case WIRE_NUMBER:
        return take_number(m, &f->number);
    case WIRE_BYTES:
        return take_number(m, &f->number) && take_bytes(m, f->number, &f->bytes);
    case WIRE_FIXED32:
        return take_bytes(m, 4, &f->bytes);
    case WIRE_FIXED64:
        return take_bytes(m, 8, &f->bytes);
    default:
        return false;
    }
}

static int take_field(Message *m, Field *ret, Error *error) {
    *ret = (Field){0};
    if (!take_number(m, &ret->tag) || !take_value(m, ret))
        return error_set(error, ERROR_OPERATION, "the LZ4DIFF patch's header does not parse");
    return 0;
}

static int decode_cluster(Message m, Cluster *c, Error *error) {
    for (Field f; m.size > 0;) {
        if (take_field(&m, &f, error) < 0)
            return -1;
        if (f.tag == CLUSTER_START)
            c->start = f.number;
        else if (f.tag == CLUSTER_SIZE)
            c->size = f.number;
        else if (f.tag == CLUSTER_PACKED_SIZE)
            c->packed_size = f.number;
        else if (f.tag == CLUSTER_HASH && f.bytes.size > 0) {
            if (f.bytes.size != sizeof(Digest))
                return error_set(error, ERROR_OPERATION, "the LZ4DIFF patch has a hash that is no SHA-256");
            c->hash = f.bytes.data;
        } else if (f.tag == CLUSTER_FIXUP && f.bytes.size > 0) {
            c->fixup = f.bytes.data;
            c->fixup_size = f.bytes.size;
        }
    }
    return 0;
}

static int decode_compressor(Message m, ClusterMap *map, Error *error) {
    for (Field f; m.size > 0;) {
        if (take_field(&m, &f, error) < 0)
            return -1;
        if (f.tag == COMPRESSOR_ALGORITHM)
            map->algorithm = f.number;
        else if (f.tag == COMPRESSOR_LEVEL)
            map->level = (int32_t) f.number;
    }
    return 0;
}

static int decode_map(Message m, ClusterMap *map, Error *error) {
    for (Field f; m.size > 0;) {
        if (take_field(&m, &f, error) < 0)
            return -1;
        if (f.tag == MAP_CLUSTER && map->n == CLUSTERS_MAX)
            return error_set(error, ERROR_OPERATION, "the LZ4DIFF patch has more than the limit of %d clusters",
                             CLUSTERS_MAX);
        if ((f.tag == MAP_CLUSTER && decode_cluster(f.bytes, APPEND(map->items, map->n), error) < 0) ||
            (f.tag == MAP_COMPRESSOR && decode_compressor(f.bytes, map, error) < 0))
            return -1;
        if (f.tag == MAP_PADS_IN_FRONT)
            map->pads_in_front = f.number != 0;
    }
    return 0;
}

static int lay_out(ClusterMap *map, uint64_t packed_size, const char *side, Error *error) {
    uint64_t packed = 0;

    for (size_t i = 0; i < map->n; i++) {
        Cluster *c = &map->items[i];

        if (c->start != map->size || c->packed_size == 0 || c->packed_size > MIN(c->size, packed_size - packed))
            return error_set(error, ERROR_OPERATION,
                             "%s cluster %zu of the LZ4DIFF patch is out of order, or its sizes do not fit the extents",
                             side, i);
        if ((!cluster_is_stored(c) || c->fixup) &&
            (c->packed_size > CLUSTER_PACKED_MAX || c->size > CLUSTER_UNPACKED_MAX))
            return error_set(error, ERROR_OPERATION,
                             "%s cluster %zu of the LZ4DIFF patch is above the limit of %s, or of %s unpacked", side, i,
                             format_size(CLUSTER_PACKED_MAX).s, format_size(CLUSTER_UNPACKED_MAX).s);
        c->packed_start = packed;
        packed += c->packed_size;
        map->size += c->size;
    }

    uint64_t rest = packed_size - packed;
    map->listed_size = map->size;
    if (rest > 0)
        *APPEND(map->items, map->n) =
            (Cluster){.start = map->size, .size = rest, .packed_start = packed, .packed_size = rest};
    map->size += rest;
    return 0;
}

static int check_algorithm(const ClusterMap *map, Error *error) {
    for (size_t i = 0; i < map->n; i++)
        if (!cluster_is_stored(&map->items[i]) && map->algorithm != LZ4_ALGORITHM_FAST &&
            map->algorithm != LZ4_ALGORITHM_HC)
            return error_set(error, ERROR_OPERATION, "the LZ4DIFF patch asks for the unknown compressor %" PRIu64,
                             map->algorithm);
    return 0;
}

size_t lz4diff_header_size(const uint8_t *patch, size_t size) {
    return size < PREFIX_SIZE ? size : (size_t) MIN(PREFIX_SIZE + read_be(patch + SIZE_AT, 4), size);
}

int lz4diff_header_decode(const uint8_t *patch, size_t size, uint64_t old_size, uint64_t new_size, Lz4diffHeader *h,
                          Error *error) {
    Message m;

    if (size < PREFIX_SIZE || memcmp(patch, MAGIC, strlen(MAGIC)) != 0)
        return error_set(error, ERROR_OPERATION, "the data is not an LZ4DIFF patch");
    if (read_be(patch + VERSION_AT, 4) != VERSION)
        return error_set(error, ERROR_OPERATION, "the LZ4DIFF patch has version %" PRIu64 " instead of %d",
                         read_be(patch + VERSION_AT, 4), VERSION);
    if (!take_bytes(&(Message){patch + PREFIX_SIZE, size - PREFIX_SIZE}, read_be(patch + SIZE_AT, 4), &m))
        return error_set(error, ERROR_OPERATION, "the LZ4DIFF patch is shorter than its header says");

    for (Field f; m.size > 0;) {
        if (take_field(&m, &f, error) < 0 || (f.tag == HEADER_SOURCE && decode_map(f.bytes, &h->source, error) < 0) ||
            (f.tag == HEADER_TARGET && decode_map(f.bytes, &h->target, error) < 0))
            return -1;
        if (f.tag == HEADER_INNER_TYPE && f.number > 1)
            return error_set(error, ERROR_OPERATION,
                             "the LZ4DIFF patch holds type %" PRIu64 " instead of bsdiff or puffin", f.number);
        if (f.tag == HEADER_INNER_TYPE)
            h->puffin = f.number == 1;
    }
    if (lay_out(&h->source, old_size, "source", error) < 0 || lay_out(&h->target, new_size, "target", error) < 0)
        return -1;
    return check_algorithm(&h->target, error);
}

void lz4diff_header_done(Lz4diffHeader *h) {
    free(h->source.items);
    free(h->target.items);
}
