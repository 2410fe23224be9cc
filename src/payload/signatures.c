#include "payload/signatures.h"

#include "proto/payload.pb-c.h"

/* Each costs a public-key operation for every trusted key, before anything is authenticated. */
#define SIGNATURES_TRIED_MAX 64

void signatures_encode(const Signature *list, size_t n, Buffer *out) {
    /* Encoded messages concatenate into one whose list has all their entries. */
    for (size_t i = 0; i < n; i++) {
        _cleanup_free_ uint8_t *padded = NEW(uint8_t, list[i].padded_size);
        Wire__Signature entry = WIRE__SIGNATURE__INIT, *pointer = &entry;
        Wire__SignatureList block = WIRE__SIGNATURE_LIST__INIT;

        if (list[i].size > 0)
            memcpy(padded, list[i].data, list[i].size);
        entry.has_padded = entry.has_length = true;
        entry.padded = (ProtobufCBinaryData){list[i].padded_size, padded};
        entry.length = (uint32_t) list[i].size;
        block.n_entries = 1;
        block.entries = &pointer;
        wire__signature_list__pack(&block, buffer_extend(out, wire__signature_list__get_packed_size(&block)));
    }
}

static void list_freep(Wire__SignatureList **list) {
    wire__signature_list__free_unpacked(*list, NULL);
}

size_t signatures_count(const void *block, size_t size) {
    _cleanup_(list_freep) Wire__SignatureList *list = wire__signature_list__unpack(NULL, size, block);

    return list ? list->n_entries : 0;
}

const TrustedKey *signatures_verify(const void *block, size_t size, const Digest *digest, const Keyring *keyring) {
    _cleanup_(list_freep) Wire__SignatureList *list = wire__signature_list__unpack(NULL, size, block);

    for (size_t i = 0; list && i < MIN(list->n_entries, SIGNATURES_TRIED_MAX); i++) {
        const Wire__Signature *entry = list->entries[i];
        size_t length = entry->has_length ? entry->length : entry->padded.len;

        for (size_t j = 0; j < keyring->n_keys && length <= entry->padded.len; j++)
            if (key_verifies(keyring->keys[j].key, digest->bytes, sizeof(digest->bytes), entry->padded.data, length))
                return &keyring->keys[j];
    }
    return NULL;
}
