#pragma once

/* What a device trusts, and what differs between the TLS libraries that curl may be built with. */

#include <curl/curl.h>

#include "base/config.h"

typedef enum TlsValidity {
    TLS_VALIDITY_UNKNOWN,
    TLS_NOT_YET_VALID,
    TLS_EXPIRED,
} TlsValidity;

/* Whether a setting is a PKCS#11 URI. Takes NULL. */
bool tls_is_token(const char *name);
bool tls_uses_gnutls(void);

/* Fails if an https:// server would have no CA certificate to be verified against: none in CABundle=, or without
 * that, none where curl looks. It only reads files. */
int tls_check_authorities(const Config *config, Error *error);

void tls_apply_authorities(CURL *easy, const Config *config);
void tls_apply_client_certificate(CURL *easy, const Config *config);

/* Whether a certificate was refused for its dates. */
TlsValidity tls_validity(CURL *easy);
/* Has to come before the request, for tls_server_fingerprint() to work. */
void tls_keep_server_certificate(CURL *easy);
/* The SHA-256 of the certificate that the server showed, in hex, or NULL. The caller frees it. */
char *tls_server_fingerprint(CURL *easy);
