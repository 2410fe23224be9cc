#include "codec/varint.h"

void varint_append(Buffer *b, uint64_t value) {
    for (; value >= 0x80; value >>= 7)
        *buffer_extend(b, 1) = (uint8_t) (value | 0x80);
    *buffer_extend(b, 1) = (uint8_t) value;
}

uint64_t byte_reader_number(ByteReader *r, uint64_t max) {
    uint64_t value = 0;
    const uint8_t *byte;

    for (unsigned shift = 0; shift < 63 && (byte = byte_reader_take(r, 1)); shift += 7) {
        value |= (uint64_t) (*byte & 0x7f) << shift;
        if (*byte < 0x80 && value <= max)
            return value;
        if (*byte < 0x80)
            break;
    }
    r->failed = true;
    return 0;
}

const uint8_t *byte_reader_take(ByteReader *r, size_t size) {
    const uint8_t *data = r->data;

    r->failed |= size > r->left || !data;
    if (r->failed)
        return NULL;
    r->data += size;
    r->left -= size;
    return data;
}
