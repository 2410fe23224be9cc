#include "payload/certificates.h"

#include <bsd/string.h>
#include <gnutls/crypto.h>
#include <stdarg.h>
#include <stdio.h>

#include "payload/bounds.h"
#include "payload/der-file.h"

#define HASH_SIZE_MIN 32
#define CURVE_BITS_MIN 256
#define REISSUE "have it issued again"
/* GnuTLS would judge dates by the clock, take any version 1 root for a CA, and trust a leaf that is an authority. */
#define VERIFY_FLAGS                                                                                                   \
    (GNUTLS_VERIFY_DISABLE_TIME_CHECKS | GNUTLS_VERIFY_DO_NOT_ALLOW_X509_V1_CA_CRT | GNUTLS_VERIFY_DO_NOT_ALLOW_SAME)

int certificates_add(Certificates *list, const void *der, size_t size, Error *error) {
    gnutls_x509_crt_t c;

    if (gnutls_x509_crt_init(&c) < 0)
        return error_set(error, ERROR_GENERIC, "GnuTLS cannot be set up");

    int r = gnutls_x509_crt_import(c, &(gnutls_datum_t){(uint8_t *) der, (unsigned) size}, GNUTLS_X509_FMT_DER);
    if (r < 0) {
        gnutls_x509_crt_deinit(c);
        return error_set(error, ERROR_GENERIC, "a certificate cannot be read (%s)", gnutls_strerror_name(r));
    }
    *APPEND(list->items, list->n) = c;
    return 0;
}

int chain_add(Certificates *chain, const void *der, size_t size, Error *error) {
    if (chain->n >= CHAIN_LENGTH_MAX)
        return error_set(error, ERROR_GENERIC, "the chain is longer than the limit of %d certificates",
                         CHAIN_LENGTH_MAX);
    if (size > CERTIFICATE_SIZE_MAX)
        return error_set(error, ERROR_GENERIC, "certificate %zu of the chain is above the limit of %s", chain->n + 1,
                         format_size(CERTIFICATE_SIZE_MAX).s);
    return certificates_add(chain, der, size, error);
}

void certificates_done(Certificates *list) {
    for (size_t i = 0; i < list->n; i++)
        gnutls_x509_crt_deinit(list->items[i]);
    free(list->items);
    *list = (Certificates){0};
}

Label take_name(gnutls_datum_t *name) {
    Label label = {""};

    if (name && name->data) {
        strlcpy(label.s, (char *) name->data, sizeof(label.s));
        gnutls_free(name->data);
    }
    text_make_printable(label.s);
    return label;
}

Label certificate_subject(gnutls_x509_crt_t c) {
    gnutls_datum_t name = {0};

    return take_name(gnutls_x509_crt_get_dn3(c, &name, 0) >= 0 ? &name : NULL);
}

Label certificate_issuer(gnutls_x509_crt_t c) {
    gnutls_datum_t name = {0};

    return take_name(gnutls_x509_crt_get_issuer_dn3(c, &name, 0) >= 0 ? &name : NULL);
}

Label certificate_serial(gnutls_x509_crt_t c) {
    uint8_t serial[64];
    size_t size = sizeof(serial);

    if (gnutls_x509_crt_get_serial(c, serial, &size) < 0)
        return (Label){"unknown"};

    /* As openssl shows it: without the zero that keeps it positive. */
    size_t skip = size > 1 && serial[0] == 0;
    return format_hex(serial + skip, size - skip);
}

int certificate_refuse(gnutls_x509_crt_t c, Error *error, const char *advice, const char *format, ...) {
    char reason[sizeof(error->message)];
    va_list arguments;

    va_start(arguments, format);
    vsnprintf(reason, sizeof(reason), format, arguments);
    va_end(arguments);
    return error_advise(error, ERROR_GENERIC, advice, "certificate '%s' (serial %s) %s", certificate_subject(c).s,
                        certificate_serial(c).s, reason);
}

gnutls_pubkey_t certificate_key(gnutls_x509_crt_t c) {
    gnutls_pubkey_t key;

    if (gnutls_pubkey_init(&key) < 0)
        return NULL;
    if (gnutls_pubkey_import_x509(key, c, 0) >= 0)
        return key;
    gnutls_pubkey_deinit(key);
    return NULL;
}

static bool has_purpose(gnutls_x509_crt_t c, const char *wanted) {
    for (unsigned i = 0;; i++) {
        char oid[128];
        size_t size = sizeof(oid);

        if (gnutls_x509_crt_get_key_purpose_oid(c, i, oid, &size, NULL) < 0)
            return false;
        if (streq(oid, wanted))
            return true;
    }
}

static bool has_extension(gnutls_x509_crt_t c, const char *oid) {
    return gnutls_x509_crt_get_extension_by_oid(c, oid, 0, NULL, &(size_t){0}, NULL) !=
           GNUTLS_E_REQUESTED_DATA_NOT_AVAILABLE;
}

static bool allows_usage(gnutls_x509_crt_t c, unsigned wanted) {
    unsigned usage = 0;

    return !has_extension(c, GNUTLS_X509EXT_OID_KEY_USAGE) ||
           (gnutls_x509_crt_get_key_usage(c, &usage, NULL) >= 0 && (usage & wanted));
}

static int check_signer(gnutls_x509_crt_t c, Error *error) {
    _cleanup_(gnutls_pubkey_deinitp) gnutls_pubkey_t key = certificate_key(c);

    if (gnutls_x509_crt_get_ca_status(c, NULL) > 0)
        return certificate_refuse(c, error, "sign with a certificate that it has issued", "is an authority's own");
    if (!has_purpose(c, GNUTLS_KP_CODE_SIGNING))
        return certificate_refuse(c, error, REISSUE " with extendedKeyUsage=codeSigning", "is not for code signing");
    if (!allows_usage(c, GNUTLS_KEY_DIGITAL_SIGNATURE))
        return certificate_refuse(c, error, REISSUE " with keyUsage=digitalSignature", "is not for making signatures");
    if (!key)
        return certificate_refuse(c, error, REISSUE, "has a key that cannot be read");
    if (key_check_usable(key, error) < 0)
        return certificate_refuse(c, error, error->advice, "is of no use: %s", error->message);
    return 0;
}

/* An issuer signs no payload, so more kinds will do than key_check_usable() takes. */
static bool is_strong(int algorithm, unsigned bits) {
    if (algorithm == GNUTLS_PK_RSA || algorithm == GNUTLS_PK_RSA_PSS)
        return bits >= RSA_BITS_MIN;
    return algorithm == GNUTLS_PK_EDDSA_ED25519 || (algorithm == GNUTLS_PK_ECDSA && bits >= CURVE_BITS_MIN);
}

DEFINE_CLEANUP(gnutls_x509_name_constraints_t, gnutls_x509_name_constraints_deinit);

static bool is_enforced(unsigned name_type) {
    return name_type == GNUTLS_SAN_DNSNAME || name_type == GNUTLS_SAN_RFC822NAME || name_type == GNUTLS_SAN_IPADDRESS;
}

/* GnuTLS passes over a permitted subtree of another type, and takes an excluded one to exclude everything. */
static bool has_only_enforced_limits(gnutls_x509_crt_t c) {
    _cleanup_(gnutls_x509_name_constraints_deinitp) gnutls_x509_name_constraints_t limits = NULL;
    gnutls_datum_t name;
    unsigned type;

    if (!has_extension(c, GNUTLS_X509EXT_OID_NAME_CONSTRAINTS))
        return true;
    if (gnutls_x509_name_constraints_init(&limits) < 0 || gnutls_x509_crt_get_name_constraints(c, limits, 0, NULL) < 0)
        return false;
    for (unsigned i = 0; gnutls_x509_name_constraints_get_permitted(limits, i, &type, &name) >= 0; i++)
        if (!is_enforced(type))
            return false;
    for (unsigned i = 0; gnutls_x509_name_constraints_get_excluded(limits, i, &type, &name) >= 0; i++)
        if (!is_enforced(type))
            return false;
    return true;
}

int certificate_check_issuer(gnutls_x509_crt_t c, Error *error) {
    unsigned bits = 0;
    int algorithm = gnutls_x509_crt_get_pk_algorithm(c, &bits);

    if (gnutls_x509_crt_get_ca_status(c, NULL) <= 0)
        return certificate_refuse(c, error, "use an authority that has basicConstraints=CA:TRUE", "is no authority");
    if (!allows_usage(c, GNUTLS_KEY_KEY_CERT_SIGN))
        return certificate_refuse(c, error, REISSUE " with keyUsage=keyCertSign", "may not issue certificates");
    if (has_extension(c, GNUTLS_X509EXT_OID_EXTENDED_KEY_USAGE) && !has_purpose(c, GNUTLS_KP_CODE_SIGNING) &&
        !has_purpose(c, GNUTLS_KP_ANY))
        return certificate_refuse(c, error, "use an authority for code signing", "is limited to other purposes");
    if (!has_only_enforced_limits(c))
        return certificate_refuse(c, error, "use an authority that limits only DNS names, email and IP addresses",
                                  "has a kind of name constraint, such as dirName, that cannot be enforced");
    if (!is_strong(algorithm, bits))
        return certificate_refuse(c, error, "use RSA from 2048 bits, ECDSA from 256 bits or Ed25519",
                                  "has a %u-bit %s key, which is not accepted", bits,
                                  strempty(gnutls_pk_algorithm_get_name((gnutls_pk_algorithm_t) algorithm)));
    return 0;
}

/* Not left to GnuTLS, whose idea of weak depends on the distribution and its policy files. */
static int check_hash(gnutls_x509_crt_t c, Error *error) {
    gnutls_sign_algorithm_t algorithm = (gnutls_sign_algorithm_t) gnutls_x509_crt_get_signature_algorithm(c);

    if (gnutls_hash_get_len(gnutls_sign_get_hash_algorithm(algorithm)) >= HASH_SIZE_MIN)
        return 0;
    return certificate_refuse(c, error, REISSUE " with SHA-256", "is signed with a weak or unknown algorithm (%s)",
                              gnutls_sign_get_name(algorithm) ? gnutls_sign_get_name(algorithm) : "no name");
}

/* GnuTLS starts at the top and stops at the first fault, so it computes with no key that nobody has vouched for. */
static unsigned verify(const gnutls_x509_crt_t *list, size_t n, gnutls_x509_crt_t top) {
    unsigned status = 0;

    if (gnutls_x509_crt_list_verify(list, (unsigned) n, &top, 1, NULL, 0, VERIFY_FLAGS, &status) < 0)
        return GNUTLS_CERT_INVALID;
    return status;
}

static void datum_done(gnutls_datum_t *d) {
    gnutls_free(d->data);
}

/* What is signed is the first member of the certificate, with its tag and length. */
static bool find_signed_part(gnutls_datum_t der, gnutls_datum_t *ret) {
    gnutls_datum_t members, contents;

    if (!der_take(&der, DER_SEQUENCE, &members))
        return false;
    *ret = members;
    if (!der_take(&members, DER_SEQUENCE, &contents))
        return false;
    ret->size -= members.size;
    return true;
}

/* Not by verify(), whose status does not tell a key of the wrong type from a broken limit. */
bool certificate_is_signed_by(gnutls_x509_crt_t c, gnutls_x509_crt_t issuer) {
    if (!gnutls_x509_crt_check_issuer(c, issuer))
        return false;

    _cleanup_(gnutls_pubkey_deinitp) gnutls_pubkey_t key = certificate_key(issuer);
    _cleanup_(datum_done) gnutls_datum_t der = {0};
    int algorithm = gnutls_x509_crt_get_signature_algorithm(c);
    gnutls_datum_t part;

    if (!key || algorithm < 0 || gnutls_x509_crt_export2(c, GNUTLS_X509_FMT_DER, &der) < 0 ||
        !find_signed_part(der, &part))
        return false;

    size_t size = der.size;
    _cleanup_free_ uint8_t *signature = xmalloc(size);
    return gnutls_x509_crt_get_signature(c, (char *) signature, &size) >= 0 &&
           gnutls_pubkey_verify_data2(key, (gnutls_sign_algorithm_t) algorithm, GNUTLS_VERIFY_ALLOW_BROKEN, &part,
                                      &(gnutls_datum_t){signature, (unsigned) size}) >= 0;
}

static int explain(gnutls_x509_crt_t c, gnutls_x509_crt_t issuer, unsigned status, Error *error) {
    Label name = certificate_subject(issuer);

    if (status & (GNUTLS_CERT_SIGNATURE_FAILURE | GNUTLS_CERT_SIGNER_NOT_FOUND))
        return certificate_refuse(c, error, "use the chain that the authority gave", "was not signed by '%s'", name.s);
    if (status & GNUTLS_CERT_UNKNOWN_CRIT_EXTENSIONS)
        return certificate_refuse(c, error, REISSUE " without that",
                                  "or its issuer '%s' has a critical extension that is not known", name.s);
    if (status & GNUTLS_CERT_SIGNER_CONSTRAINTS_FAILURE)
        return certificate_refuse(c, error, "have it issued by an authority that may",
                                  "breaks a limit on path length or names that holds for its issuer '%s'", name.s);
    return certificate_refuse(c, error, "see what 'certtool --verify' says",
                              "from '%s' does not pass GnuTLS's checks (status %#x)", name.s, status);
}

static int check_links(const gnutls_x509_crt_t *list, size_t n, gnutls_x509_crt_t top, Error *error) {
    unsigned status = verify(list, n, top);
    size_t culprit = 0;

    if (status == 0)
        return 0;
    /* The status does not say whose it is, so find the shortest upper part that fails. */
    for (size_t i = n - 1; i > 0 && culprit == 0; i--) {
        unsigned above = verify(list + i, n - i, top);

        if (above != 0) {
            culprit = i;
            status = above;
        }
    }
    return explain(list[culprit], culprit + 1 < n ? list[culprit + 1] : top, status, error);
}

int chain_check(const Certificates *chain, gnutls_x509_crt_t top, Error *error) {
    const gnutls_x509_crt_t *list = chain->items;

    for (size_t i = 0; i < chain->n; i++) {
        if (i > 0 && !gnutls_x509_crt_check_issuer(list[i - 1], list[i]))
            return certificate_refuse(list[i - 1], error, "put the key's certificate first, then each issuer in turn",
                                      "is from '%s', but '%s' follows it", certificate_issuer(list[i - 1]).s,
                                      certificate_subject(list[i]).s);
        if ((i == 0 ? check_signer : certificate_check_issuer)(list[i], error) < 0 || check_hash(list[i], error) < 0)
            return -1;
    }
    if (top)
        return certificate_check_issuer(top, error) < 0 ? -1 : check_links(list, chain->n, top, error);
    return chain->n > 1 ? check_links(list, chain->n - 1, list[chain->n - 1], error) : 0;
}

gnutls_x509_crt_t chain_find_expired(const Certificates *chain, int64_t time) {
    /* A date that cannot be read is -1. */
    for (size_t i = 0; i < chain->n; i++)
        if (gnutls_x509_crt_get_expiration_time(chain->items[i]) < time)
            return chain->items[i];
    return NULL;
}
