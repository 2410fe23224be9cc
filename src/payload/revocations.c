#include "payload/revocations.h"

#define OID_DELTA_INDICATOR "2.5.29.27"
#define OID_DISTRIBUTION_POINT "2.5.29.28"
/* That extension's indirectCRL, set. */
#define DER_INDIRECT "\x84\x01\xff"

typedef struct KeyId {
    uint8_t bytes[128];
    size_t size; /* 0 if there is none */
} KeyId;

Label revocation_list_issuer(gnutls_x509_crl_t list) {
    gnutls_datum_t name = {0};

    return take_name(gnutls_x509_crl_get_issuer_dn3(list, &name, 0) >= 0 ? &name : NULL);
}

static bool is_indirect(gnutls_x509_crl_t list, unsigned extension) {
    gnutls_datum_t data = {0};
    bool found = gnutls_x509_crl_get_extension_data2(list, extension, &data) < 0 ||
                 memmem(data.data, data.size, DER_INDIRECT, strlen(DER_INDIRECT));

    gnutls_free(data.data);
    return found;
}

/* An indirect list speaks for other issuers, and would revoke nothing here. A part or a delta only adds entries. */
static int check_extensions(gnutls_x509_crl_t list, Error *error) {
    for (unsigned i = 0;; i++) {
        char oid[128];
        size_t size = sizeof(oid);
        unsigned critical = 0;
        int r = gnutls_x509_crl_get_extension_info(list, i, oid, &size, &critical);

        if (r == GNUTLS_E_REQUESTED_DATA_NOT_AVAILABLE)
            return 0;
        if (r < 0 ||
            (streq(oid, OID_DISTRIBUTION_POINT) ? is_indirect(list, i) : critical && !streq(oid, OID_DELTA_INDICATOR)))
            return error_set(error, ERROR_GENERIC,
                             "the list of '%s' is indirect, or has a critical extension that is not known",
                             revocation_list_issuer(list).s);
    }
}

int revocations_parse(Revocations *r, DerFile *file, Error *error) {
    _cleanup_(buffer_done) Buffer der = {0};
    int more;

    while ((more = der_file_next(file, "X509 CRL", &der, error)) > 0) {
        gnutls_x509_crl_t list;

        if (gnutls_x509_crl_init(&list) < 0)
            return error_set(error, ERROR_GENERIC, "GnuTLS cannot be set up");
        *APPEND(r->lists, r->n) = list;
        if (gnutls_x509_crl_import(list, &(gnutls_datum_t){der.data, (unsigned) der.size}, GNUTLS_X509_FMT_DER) < 0)
            return error_set(error, ERROR_GENERIC, "revocation list %u cannot be read", file->number);
        if (check_extensions(list, error) < 0)
            return -1;
    }
    if (more == 0 && r->n == 0)
        return error_set(error, ERROR_GENERIC, "it holds no revocation list");
    return more;
}

void revocations_done(Revocations *r) {
    for (size_t i = 0; i < r->n; i++)
        gnutls_x509_crl_deinit(r->lists[i]);
    free(r->lists);
    *r = (Revocations){0};
}

int64_t revocations_date(const Revocations *r) {
    int64_t latest = 0;

    for (size_t i = 0; i < r->n; i++)
        latest = MAX(latest, gnutls_x509_crl_get_this_update(r->lists[i]));
    return latest;
}

static KeyId key_id_of_list(gnutls_x509_crl_t list) {
    KeyId id = {.size = sizeof(id.bytes)};

    return gnutls_x509_crl_get_authority_key_id(list, id.bytes, &id.size, NULL) < 0 ? (KeyId){0} : id;
}

bool revocation_list_names_key(gnutls_x509_crl_t list) {
    return key_id_of_list(list).size > 0;
}

/* By the key where both name one: an authority may get a new key and keep its name, and the name may be the damage. */
static bool claims_issuer(gnutls_x509_crl_t list, gnutls_x509_crt_t issuer) {
    KeyId claimed = key_id_of_list(list), own = {.size = sizeof(own.bytes)};

    if (claimed.size == 0 || gnutls_x509_crt_get_subject_key_id(issuer, own.bytes, &own.size, NULL) < 0)
        return gnutls_x509_crl_check_issuer(list, issuer);
    return claimed.size == own.size && memcmp(claimed.bytes, own.bytes, own.size) == 0;
}

static bool is_signed_by(gnutls_x509_crl_t list, gnutls_x509_crt_t issuer) {
    unsigned status = 0;

    /* The other bits are about the clock. */
    return gnutls_x509_crl_verify(list, &issuer, 1, GNUTLS_VERIFY_DISABLE_CA_SIGN | GNUTLS_VERIFY_ALLOW_BROKEN,
                                  &status) >= 0 &&
           !(status &
             (GNUTLS_CERT_SIGNER_NOT_FOUND | GNUTLS_CERT_SIGNATURE_FAILURE | GNUTLS_CERT_SIGNER_CONSTRAINTS_FAILURE));
}

static bool is_signed_by_any(gnutls_x509_crl_t list, const Certificates *issuers) {
    for (size_t i = 0; i < issuers->n; i++)
        if (is_signed_by(list, issuers->items[i]))
            return true;
    return false;
}

int revocations_verify(const Revocations *r, gnutls_x509_crt_t issuer, const Certificates *others, Error *error) {
    int count = 0;

    for (size_t i = 0; i < r->n; i++) {
        if (!claims_issuer(r->lists[i], issuer))
            continue;
        if (is_signed_by(r->lists[i], issuer))
            count++;
        else if (!is_signed_by_any(r->lists[i], others))
            return error_set(error, ERROR_GENERIC, "revocation list %zu is damaged, or was not signed by '%s'", i + 1,
                             certificate_subject(issuer).s);
    }
    return count;
}

int revocations_check(const Revocations *r, gnutls_x509_crt_t c, Error *error) {
    int listed = gnutls_x509_crt_check_revocation(c, r->lists, (unsigned) r->n);

    if (listed == 0)
        return 0;
    return certificate_refuse(c, error, "sign the payload again with another certificate", "%s by '%s'",
                              listed > 0 ? "is revoked" : "cannot be looked up in the list made",
                              certificate_issuer(c).s);
}
