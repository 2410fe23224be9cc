#include "fetch/tls.h"

#include <gnutls/gnutls.h>

#include "base/fileio.h"
#include "base/sha256.h"
#include "base/text.h"

#define BUNDLE_SIZE_MAX (16 * MIB)
/* OpenSSL's verdicts, which GnuTLS gives as flags. */
#define X509_V_ERR_CERT_NOT_YET_VALID 9
#define X509_V_ERR_CERT_HAS_EXPIRED 10

DEFINE_CLEANUP(CURL *, curl_easy_cleanup);

static struct curl_tlssessioninfo get_session(CURL *easy) {
    struct curl_tlssessioninfo *session = NULL;

    curl_easy_getinfo(easy, CURLINFO_TLS_SSL_PTR, &session);
    return session ? *session : (struct curl_tlssessioninfo){CURLSSLBACKEND_NONE, NULL};
}

bool tls_is_token(const char *name) {
    return name && startswith(name, "pkcs11:");
}

bool tls_uses_gnutls(void) {
    _cleanup_(curl_easy_cleanupp) CURL *easy = curl_easy_init();

    return get_session(easy).backend == CURLSSLBACKEND_GNUTLS;
}

/* Returns 1 if the file has a certificate in any of PEM's forms. */
static int has_certificate(const char *path, Error *error) {
    static const char mark[] = "CERTIFICATE-----";
    _cleanup_(buffer_done) Buffer text = {0};

    if (read_file(path, BUNDLE_SIZE_MAX, &text, error) < 0)
        return -1;
    return text.size > 0 && memmem(text.data, text.size, mark, strlen(mark));
}

static bool folder_has_certificate(const char *folder) {
    _cleanup_(strv_freep) char **names = NULL;
    Error ignored;

    if (list_directory(folder, &names, &ignored) < 0)
        return false;
    for (size_t i = 0; names && names[i]; i++) {
        _cleanup_free_ char *path = xasprintf("%s/%s", folder, names[i]);
        if (has_certificate(path, &ignored) > 0)
            return true;
    }
    return false;
}

int tls_check_authorities(const Config *config, Error *error) {
    _cleanup_(curl_easy_cleanupp) CURL *easy = curl_easy_init();
    const char *file = config->network.ca_bundle, *folder = NULL;

    if (!file) {
        curl_easy_getinfo(easy, CURLINFO_CAINFO, &file);
        curl_easy_getinfo(easy, CURLINFO_CAPATH, &folder);
    }
    /* There is no telling what a token holds, or the TLS library's own store. */
    if (tls_is_token(file) || (!file && !folder))
        return 0;

    /* curl gives up on a file that it cannot read, whatever the folder holds. */
    int r = file ? has_certificate(file, error) : 0;
    if (r > 0 || (r == 0 && folder && folder_has_certificate(folder)))
        return 0;
    if (r == 0)
        error_set(error, ERROR_GENERIC, "%s holds none in PEM form", file ? file : folder);
    error->advice = config->network.ca_bundle ? "mend CABundle= in [Network]"
                                              : "add the package ca-certificates to the image, or set CABundle=";
    return error_wrap(error, ERROR_TRANSFER, "this device has no CA certificates to verify an HTTPS server with");
}

void tls_apply_authorities(CURL *easy, const Config *config) {
    if (!config->network.ca_bundle)
        return;
    curl_easy_setopt(easy, CURLOPT_CAINFO, config->network.ca_bundle);
    /* A folder that is empty for certain. Since curl 8.21, NULL means the system's. */
    curl_easy_setopt(easy, CURLOPT_CAPATH, "/dev/null");
}

void tls_apply_client_certificate(CURL *easy, const Config *config) {
    const char *certificate = config->network.client_certificate, *key = config->network.client_key;

    if (!certificate)
        return;
    curl_easy_setopt(easy, CURLOPT_SSLCERT, certificate);
    curl_easy_setopt(easy, CURLOPT_SSLKEY, key);
    if (get_session(easy).backend != CURLSSLBACKEND_OPENSSL)
        return;

    /* OpenSSL reaches a token through a provider, or before curl 8.12 an engine, and has to be told to. */
    const char *type = curl_version_info(CURLVERSION_NOW)->version_num >= 0x080c00 ? "PROV" : "ENG";
    if (tls_is_token(certificate))
        curl_easy_setopt(easy, CURLOPT_SSLCERTTYPE, type);
    if (tls_is_token(key ? key : certificate))
        curl_easy_setopt(easy, CURLOPT_SSLKEYTYPE, type);
}

TlsValidity tls_validity(CURL *easy) {
    curl_sslbackend backend = get_session(easy).backend;
    bool gnutls = backend == CURLSSLBACKEND_GNUTLS;
    long verdict = 0;

    curl_easy_getinfo(easy, CURLINFO_SSL_VERIFYRESULT, &verdict);
    if (verdict <= 0 || (!gnutls && backend != CURLSSLBACKEND_OPENSSL))
        return TLS_VALIDITY_UNKNOWN;
    if (gnutls ? verdict & GNUTLS_CERT_NOT_ACTIVATED : verdict == X509_V_ERR_CERT_NOT_YET_VALID)
        return TLS_NOT_YET_VALID;
    if (gnutls ? verdict & GNUTLS_CERT_EXPIRED : verdict == X509_V_ERR_CERT_HAS_EXPIRED)
        return TLS_EXPIRED;
    return TLS_VALIDITY_UNKNOWN;
}

/* With GnuTLS, curl would parse the chain with code of its own, and fail the request on what that cannot read. */
void tls_keep_server_certificate(CURL *easy) {
    if (get_session(easy).backend != CURLSSLBACKEND_GNUTLS)
        curl_easy_setopt(easy, CURLOPT_CERTINFO, 1L);
}

static char *fingerprint_of(const gnutls_datum_t *der) {
    Digest digest = sha256_of(der->data, der->size);

    return xstrdup(DIGEST_HEX(digest));
}

static char *fingerprint_of_kept(CURL *easy) {
    struct curl_certinfo *chain = NULL;

    if (curl_easy_getinfo(easy, CURLINFO_CERTINFO, &chain) != CURLE_OK || chain->num_of_certs < 1)
        return NULL;
    for (const struct curl_slist *field = chain->certinfo[0]; field; field = field->next) {
        const char *pem = startswith(field->data, "Cert:");
        gnutls_datum_t der;

        if (!pem || gnutls_pem_base64_decode2(NULL, &(gnutls_datum_t){(uint8_t *) pem, (unsigned) strlen(pem)}, &der))
            continue;
        char *fingerprint = fingerprint_of(&der);
        gnutls_free(der.data);
        return fingerprint;
    }
    return NULL;
}

char *tls_server_fingerprint(CURL *easy) {
    struct curl_tlssessioninfo session = get_session(easy);
    unsigned count = 0;

    if (session.backend != CURLSSLBACKEND_GNUTLS)
        return fingerprint_of_kept(easy);

    const gnutls_datum_t *chain = session.internals ? gnutls_certificate_get_peers(session.internals, &count) : NULL;
    return chain && count > 0 ? fingerprint_of(chain) : NULL;
}
