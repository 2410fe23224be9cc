#pragma once

/* Decides whether a chain of certificates leads to an authority that the device trusts. docs/trust.md has the rules. */

#include "payload/revocations.h"

typedef struct Authorities {
    Certificates roots; /* trusted for being in the file, so their own dates and issuers play no part */
    Revocations revocations;
    char *revocations_path;
    int64_t time;       /* that has certainly come. It only ever moves forward, and nothing in a payload moves it. */
    const char *source; /* of that time, for messages */
} Authorities;

/* revocations may be NULL. An unusable authority is only a warning while there is a good one, as with keys. */
int authorities_load(Authorities *a, const char *roots, const char *revocations, Error *error);
void authorities_done(Authorities *a);
void authorities_advance(Authorities *a, int64_t time, const char *source);
/* Their names, for a message. The caller frees it. */
char *authorities_describe(const Authorities *a);

/* Names the authority that the chain leads to, if there is one, also when it fails. An error has the code ERROR_KEYS
 * where the device's files are at fault, and none otherwise. */
int authorities_verify(const Authorities *a, const Certificates *chain, Label *authority, Error *error);
/* Fails if one of the authorities is itself revoked, or any above it among them is. */
int authorities_check_root(const Authorities *a, gnutls_x509_crt_t root, Error *error);
/* Returns the number of revocation lists that the issuer has signed, and fails as above if one is damaged. */
int authorities_count_lists(const Authorities *a, gnutls_x509_crt_t issuer, Error *error);
