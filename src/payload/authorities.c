#include "payload/authorities.h"

#include "base/log.h"

#define MEND_ROOTS "put the authorities' certificates there, in PEM"
#define MEND_LISTS "put the authorities' revocation lists there, as 'openssl ca -gencrl' makes them"

static int blame_file(const char *path, const char *advice, Error *error) {
    error->advice = error->advice ? error->advice : advice;
    return error_wrap(error, ERROR_KEYS, "%s", path);
}

static int add_root(Certificates *roots, const Buffer *der, Error *error) {
    if (certificates_add(roots, der->data, der->size, error) < 0)
        return -1;
    if (certificate_check_issuer(roots->items[roots->n - 1], error) == 0)
        return 0;
    gnutls_x509_crt_deinit(roots->items[--roots->n]);
    return -1;
}

static int load_roots(Certificates *roots, const char *path, Error *error) {
    _cleanup_(der_file_done) DerFile file = {0};
    _cleanup_(buffer_done) Buffer der = {0};

    if (der_file_read(&file, path, error) < 0)
        return blame_file("authorities", MEND_ROOTS, error);
    error_set(error, ERROR_GENERIC, "it holds no certificate");
    for (int r; (r = der_file_next(&file, "CERTIFICATE", &der, error)) != 0;)
        if (r < 0 || add_root(roots, &der, error) < 0)
            log_warning("Skipping an authority in %s: %s.", path, error->message);
    return roots->n > 0 ? 0 : blame_file(path, MEND_ROOTS, error);
}

static int load_revocations(Authorities *a, const char *path, Error *error) {
    _cleanup_(der_file_done) DerFile file = {0};

    if (der_file_read(&file, path, error) < 0)
        return blame_file("revocations", MEND_LISTS, error);
    if (revocations_parse(&a->revocations, &file, error) < 0)
        return blame_file(path, MEND_LISTS, error);
    a->revocations_path = xstrdup(path);
    authorities_advance(a, revocations_date(&a->revocations), "the latest revocation list");
    return 0;
}

int authorities_load(Authorities *a, const char *roots, const char *revocations, Error *error) {
    if (load_roots(&a->roots, roots, error) == 0 && (!revocations || load_revocations(a, revocations, error) == 0))
        return 0;
    /* Without all its lists, no authority is trusted. */
    authorities_done(a);
    return -1;
}

void authorities_done(Authorities *a) {
    certificates_done(&a->roots);
    revocations_done(&a->revocations);
    free(a->revocations_path);
    *a = (Authorities){0};
}

void authorities_advance(Authorities *a, int64_t time, const char *source) {
    if (time > a->time) {
        a->time = time;
        a->source = source;
    }
}

char *authorities_describe(const Authorities *a) {
    Buffer text = {0};

    for (size_t i = 0; i < a->roots.n; i++)
        buffer_printf(&text, "%s'%s'", i > 0 ? ", " : "", certificate_subject(a->roots.items[i]).s);
    return buffer_take(&text);
}

static gnutls_x509_crt_t find_root(const Authorities *a, const Certificates *chain, size_t *ret_length) {
    for (size_t i = 0; i < chain->n; i++)
        for (size_t j = 0; j < a->roots.n; j++)
            if (certificate_is_signed_by(chain->items[i], a->roots.items[j])) {
                *ret_length = i + 1;
                return a->roots.items[j];
            }
    return NULL;
}

int authorities_count_lists(const Authorities *a, gnutls_x509_crt_t issuer, Error *error) {
    int count = revocations_verify(&a->revocations, issuer, &a->roots, error);

    return count < 0 ? blame_file(a->revocations_path, MEND_LISTS, error) : count;
}

int authorities_check_root(const Authorities *a, gnutls_x509_crt_t root, Error *error) {
    /* The file may hold intermediates beside their issuers, and those may have certified each other. */
    _cleanup_free_ gnutls_x509_crt_t *queue = NEW(gnutls_x509_crt_t, a->roots.n + 1);
    _cleanup_free_ bool *queued = NEW(bool, a->roots.n);
    size_t n = 0;

    queue[n++] = root;
    for (size_t i = 0; i < n; i++) {
        /* A real root is not looked up in its own list: it often has the serial 1, and so has the first certificate
         * that it issued. */
        if (gnutls_x509_crt_check_issuer(queue[i], queue[i]))
            continue;
        for (size_t j = 0; j < a->roots.n; j++) {
            if (queued[j] || !certificate_is_signed_by(queue[i], a->roots.items[j]))
                continue;
            if (authorities_count_lists(a, a->roots.items[j], error) < 0)
                return -1;
            queued[j] = true;
            queue[n++] = a->roots.items[j];
        }
        if (revocations_check(&a->revocations, queue[i], error) < 0)
            return -1;
    }
    return 0;
}

static int check_revocations(const Authorities *a, const Certificates *path, gnutls_x509_crt_t root, Error *error) {
    if (authorities_check_root(a, root, error) < 0)
        return -1;
    for (size_t i = path->n; i-- > 0;)
        if (authorities_count_lists(a, i + 1 < path->n ? path->items[i + 1] : root, error) < 0 ||
            revocations_check(&a->revocations, path->items[i], error) < 0)
            return -1;
    return 0;
}

static int refuse_stranger(const Authorities *a, const Certificates *chain, Error *error) {
    _cleanup_free_ char *trusted = authorities_describe(a);

    return certificate_refuse(chain->items[0], error, "sign with a whole chain from a trusted authority",
                              "leads to '%s', and no trusted authority (%.200s) has signed its chain",
                              certificate_issuer(chain->items[chain->n - 1]).s, trusted);
}

int authorities_verify(const Authorities *a, const Certificates *chain, Label *authority, Error *error) {
    /* What follows the path, such as a certificate from an earlier root, is for other devices. */
    Certificates path = {chain->items, 0};
    gnutls_x509_crt_t root = find_root(a, chain, &path.n);

    if (!root)
        return refuse_stranger(a, chain, error);
    *authority = certificate_subject(root);
    if (chain_check(&path, root, error) < 0 || check_revocations(a, &path, root, error) < 0)
        return -1;

    gnutls_x509_crt_t expired = chain_find_expired(&path, a->time);
    if (!expired)
        return 0;
    return certificate_refuse(expired, error, "sign the payload again with a current certificate",
                              "expired on %s, and by %s it is %s or later",
                              format_date(gnutls_x509_crt_get_expiration_time(expired)).s,
                              a->source ? a->source : "any clock", format_date((time_t) a->time).s);
}
