#pragma once

/* A device's certificate revocation lists. The file is as trusted as the authorities are, so an entry counts whatever
 * the list's dates say, and a list's signature serves only to notice damage. */

#include "payload/certificates.h"
#include "payload/der-file.h"

typedef struct Revocations {
    gnutls_x509_crl_t *lists;
    size_t n;
} Revocations;

/* All or nothing: a file without a list, or with anything that cannot be read, is an error. */
int revocations_parse(Revocations *r, DerFile *file, Error *error);
void revocations_done(Revocations *r);

Label revocation_list_issuer(gnutls_x509_crl_t list);
/* Without a key identifier, a list cannot be told from that of another key with the same name. */
bool revocation_list_names_key(gnutls_x509_crl_t list);
/* When the latest list was made, or 0. */
int64_t revocations_date(const Revocations *r);

/* Returns how many lists the issuer has signed. Fails if one claims to be the issuer's, and neither it nor one of the
 * others has signed it. */
int revocations_verify(const Revocations *r, gnutls_x509_crt_t issuer, const Certificates *others, Error *error);
/* Fails if a list of its issuer's name has the certificate. */
int revocations_check(const Revocations *r, gnutls_x509_crt_t c, Error *error);
