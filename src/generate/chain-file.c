#include "generate/chain-file.h"

#include "base/log.h"
#include "payload/der-file.h"

static int read_chain(const char *path, Certificates *chain, Error *error) {
    _cleanup_(der_file_done) DerFile file = {0};
    _cleanup_(buffer_done) Buffer der = {0};
    int more;

    if (der_file_read(&file, path, error) < 0)
        return -1;
    while ((more = der_file_next(&file, "CERTIFICATE", &der, error)) > 0)
        if (chain_add(chain, der.data, der.size, error) < 0)
            return -1;
    return more == 0 && chain->n == 0 ? error_set(error, ERROR_GENERIC, "it holds no certificate") : more;
}

static int check_key(gnutls_x509_crt_t c, gnutls_pubkey_t key, Error *error) {
    _cleanup_(gnutls_pubkey_deinitp) gnutls_pubkey_t certified = certificate_key(c);

    if (certified && streq(key_fingerprint(certified).s, key_fingerprint(key).s))
        return 0;
    return certificate_refuse(c, error, "put the key's certificate first, and --certificate after its key",
                              "is not for key %s", key_fingerprint(key).s);
}

static int check_dates(const Certificates *chain, Error *error) {
    time_t now = time(NULL), start = gnutls_x509_crt_get_activation_time(chain->items[0]);
    gnutls_x509_crt_t expired = chain_find_expired(chain, now);

    if (expired)
        return certificate_refuse(expired, error, "have a new one issued", "expired on %s",
                                  format_date(gnutls_x509_crt_get_expiration_time(expired)).s);
    if (start > now)
        log_warning("Certificate '%s' is valid only from %s, but devices accept it already.",
                    certificate_subject(chain->items[0]).s, format_date(start).s);
    return 0;
}

static int check(Certificates *chain, gnutls_pubkey_t key, Error *error) {
    _cleanup_(gnutls_x509_crt_deinitp) gnutls_x509_crt_t root = NULL;
    gnutls_x509_crt_t last = chain->items[chain->n - 1];

    if (check_key(chain->items[0], key, error) < 0)
        return -1;
    if (certificate_is_signed_by(last, last)) {
        if (chain->n == 1)
            return certificate_refuse(last, error, "have an authority issue one, or sign with the plain key",
                                      "is signed by itself");
        root = chain->items[--chain->n];
    }
    return chain_check(chain, root, error) < 0 ? -1 : check_dates(chain, error);
}

int chain_file_load(const char *path, gnutls_pubkey_t key, Certificates *chain, Error *error) {
    if (read_chain(path, chain, error) < 0 || check(chain, key, error) < 0)
        return error_prefix(error, "--certificate %s", path);
    return 0;
}
