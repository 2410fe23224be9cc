#include "payload/signatures.h"

#include "proto/payload.pb-c.h"

/* Each costs a public-key operation for every trusted key, before anything is authenticated. */
#define SIGNATURES_TRIED_MAX 64

static void export_chain(const Certificates *chain, Wire__Signature *entry) {
    for (size_t i = 0; chain && i < chain->n; i++) {
        gnutls_datum_t der;

        /* It was read from DER, so only memory can be lacking. */
        if (gnutls_x509_crt_export2(chain->items[i], GNUTLS_X509_FMT_DER, &der) < 0)
            abort();
        *APPEND(entry->certificates, entry->n_certificates) = (ProtobufCBinaryData){der.size, der.data};
    }
}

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
        export_chain(list[i].chain, &entry);
        block.n_entries = 1;
        block.entries = &pointer;
        wire__signature_list__pack(&block, buffer_extend(out, wire__signature_list__get_packed_size(&block)));
        for (size_t j = 0; j < entry.n_certificates; j++)
            gnutls_free(entry.certificates[j].data);
        free(entry.certificates);
    }
}

static void list_freep(Wire__SignatureList **list) {
    wire__signature_list__free_unpacked(*list, NULL);
}

size_t signatures_count(const void *block, size_t size) {
    _cleanup_(list_freep) Wire__SignatureList *list = wire__signature_list__unpack(NULL, size, block);

    return list ? list->n_entries : 0;
}

static size_t count_tried(const Wire__SignatureList *list) {
    return list ? MIN(list->n_entries, SIGNATURES_TRIED_MAX) : 0;
}

static int read_chain(const Wire__Signature *entry, Certificates *chain, Error *error) {
    for (size_t i = 0; i < entry->n_certificates; i++)
        if (chain_add(chain, entry->certificates[i].data, entry->certificates[i].len, error) < 0)
            return -1;
    return 0;
}

void signatures_visit_chains(const void *block, size_t size,
                             void (*visit)(void *userdata, size_t index, const Certificates *chain), void *userdata) {
    _cleanup_(list_freep) Wire__SignatureList *list = wire__signature_list__unpack(NULL, size, block);

    for (size_t i = 0; i < count_tried(list); i++) {
        _cleanup_(certificates_done) Certificates chain = {0};
        Error ignored;

        if (read_chain(list->entries[i], &chain, &ignored) == 0 && chain.n > 0)
            visit(userdata, i, &chain);
    }
}

static bool is_made_by(const Wire__Signature *entry, gnutls_pubkey_t key, const Digest *digest) {
    size_t length = entry->has_length ? entry->length : entry->padded.len;

    return length <= entry->padded.len &&
           key_verifies(key, digest->bytes, sizeof(digest->bytes), entry->padded.data, length);
}

/* ret->authority is also set if the chain of a trusted authority is refused. */
static int verify_certified(const Wire__Signature *entry, const Digest *digest, const Authorities *authorities,
                            Signatory *ret, Error *error) {
    _cleanup_(certificates_done) Certificates chain = {0};

    if (read_chain(entry, &chain, error) < 0 || authorities_verify(authorities, &chain, &ret->authority, error) < 0)
        return -1;

    _cleanup_(gnutls_pubkey_deinitp) gnutls_pubkey_t key = certificate_key(chain.items[0]);
    if (!key || !is_made_by(entry, key, digest))
        return certificate_refuse(chain.items[0], error, NULL, "is trusted, but its key did not sign this");
    ret->fingerprint = key_fingerprint(key);
    ret->certificate = certificate_subject(chain.items[0]);
    return 0;
}

/* No plain key matched, and no chain was tried. */
static int refuse_plain(const Trust *trust, bool has_chain, const char *what, Error *error) {
    _cleanup_free_ char *keys = keyring_describe(&trust->keyring);
    _cleanup_free_ char *authorities = authorities_describe(&trust->authorities);
    const Error *fault = has_chain ? &trust->authorities_fault : &trust->keys_fault;

    if (fault->code != ERROR_NONE) {
        *error = *fault;
        return -1;
    }
    if (trust->authorities.roots.n > 0)
        return error_advise(error, ERROR_GENERIC, "sign with --certificate, or with a trusted key",
                            "the %s signature matches no trusted key (%s), and has no certificate from %s", what,
                            *keys ? keys : "there is none", authorities);
    return error_advise(error, ERROR_GENERIC,
                        has_chain ? "name its authority in Authorities=, or use a trusted key" : NULL,
                        "the %s signature matches no trusted key (%s)%s", what, keys,
                        has_chain ? ", and no authority is trusted for its certificate" : "");
}

int signatures_verify(const void *block, size_t size, const Digest *digest, const Trust *trust, const char *what,
                      Signatory *ret, Error *error) {
    _cleanup_(list_freep) Wire__SignatureList *list = wire__signature_list__unpack(NULL, size, block);
    bool has_chain = false, has_own_refusal = false;

    /* Plain keys first: no certificate is parsed if one of them will do. */
    for (size_t i = 0; i < count_tried(list); i++) {
        has_chain |= list->entries[i]->n_certificates > 0;
        for (size_t j = 0; j < trust->keyring.n_keys; j++)
            if (is_made_by(list->entries[i], trust->keyring.keys[j].key, digest)) {
                *ret = (Signatory){.fingerprint = trust->keyring.keys[j].fingerprint};
                return 0;
            }
    }
    if (!has_chain || trust->authorities.roots.n == 0)
        return refuse_plain(trust, has_chain, what, error);

    for (size_t i = 0; i < count_tried(list); i++) {
        Signatory signatory = {0};
        Error refusal;

        if (list->entries[i]->n_certificates == 0)
            continue;
        if (verify_certified(list->entries[i], digest, &trust->authorities, &signatory, &refusal) == 0) {
            *ret = signatory;
            return 0;
        }
        /* What is wrong with a chain meant for this device says more than that another one is not meant for it. */
        if (!has_own_refusal)
            *error = refusal;
        has_own_refusal |= *signatory.authority.s != 0;
    }
    return error_prefix(error, "the %s signature is refused", what);
}
