#pragma once

/* X.509 certificates: what each must be for its place in a chain, and whether the links between them hold. */

#include <gnutls/x509.h>

#include "payload/keyring.h"

/* In a chain the signing key's comes first, and each is issued by the next. */
typedef struct Certificates {
    gnutls_x509_crt_t *items;
    size_t n;
} Certificates;

DEFINE_CLEANUP(gnutls_x509_crt_t, gnutls_x509_crt_deinit);

int certificates_add(Certificates *list, const void *der, size_t size, Error *error);
/* The same within the limits of a chain. */
int chain_add(Certificates *chain, const void *der, size_t size, Error *error);
void certificates_done(Certificates *list);

/* Makes a name from GnuTLS printable, cuts it short if need be, and frees it. It may be NULL. */
Label take_name(gnutls_datum_t *name);
Label certificate_subject(gnutls_x509_crt_t c);
Label certificate_issuer(gnutls_x509_crt_t c);
Label certificate_serial(gnutls_x509_crt_t c);
/* Fails with "certificate 'SUBJECT' (serial N) " and the reason. */
_printf_(4, 5) int certificate_refuse(gnutls_x509_crt_t c, Error *error, const char *advice, const char *format, ...);

/* NULL if it cannot be read. */
gnutls_pubkey_t certificate_key(gnutls_x509_crt_t c);
/* Whether it may issue certificates for code signing. */
int certificate_check_issuer(gnutls_x509_crt_t c, Error *error);
/* Whether the issuer's key made its signature, whatever else may be wrong with the two. */
bool certificate_is_signed_by(gnutls_x509_crt_t c, gnutls_x509_crt_t issuer);

/* Checks all but dates and revocations: that the first may sign code, and that each was duly issued by the next and
 * the last by top. With a top of NULL, the last one's issuer is left open. */
int chain_check(const Certificates *chain, gnutls_x509_crt_t top, Error *error);
/* The first that had expired at that time, or NULL. */
gnutls_x509_crt_t chain_find_expired(const Certificates *chain, int64_t time);
