#include "payload/keyring.h"

#include <errno.h>
#include <gnutls/x509.h>
#include <nettle/sha1.h>
#include <sys/stat.h>

#include "base/fileio.h"
#include "base/log.h"
#include "base/sha256.h"
#include "base/textfile.h"
#include "payload/der-file.h"
#include "payload/key-forms.h"
#include "payload/zip.h"

#define KEY_FILE_MAX (4 * MIB)

KeyKind key_kind(gnutls_pubkey_t key) {
    unsigned bits = 0;
    int algorithm = gnutls_pubkey_get_pk_algorithm(key, &bits);
    gnutls_ecc_curve_t curve;

    if (algorithm == GNUTLS_PK_RSA && bits >= RSA_BITS_MIN)
        return KEY_RSA;
    if (algorithm == GNUTLS_PK_EDDSA_ED25519)
        return KEY_ED25519;
    if (algorithm != GNUTLS_PK_ECDSA || gnutls_pubkey_export_ecc_raw(key, &curve, NULL, NULL) < 0)
        return KEY_UNUSABLE;
    return curve == GNUTLS_ECC_CURVE_SECP256R1   ? KEY_P256
           : curve == GNUTLS_ECC_CURVE_SECP384R1 ? KEY_P384
                                                 : KEY_UNUSABLE;
}

int key_check_usable(gnutls_pubkey_t key, Error *error) {
    unsigned bits = 0;
    int algorithm = gnutls_pubkey_get_pk_algorithm(key, &bits);

    if (key_kind(key) != KEY_UNUSABLE)
        return 0;
    return error_advise(error, ERROR_KEYS, "use " KEY_KINDS, "a %u-bit %s key is not accepted", bits,
                        strempty(gnutls_pk_algorithm_get_name((gnutls_pk_algorithm_t) algorithm)));
}

Label key_fingerprint(gnutls_pubkey_t key) {
    gnutls_datum_t der = {0};

    if (gnutls_pubkey_export2(key, GNUTLS_X509_FMT_DER, &der) < 0)
        return (Label){"unknown"};

    Digest digest = sha256_of(der.data, der.size);
    gnutls_free(der.data);
    return format_hex(digest.bytes, 8);
}

bool key_verifies(gnutls_pubkey_t key, const uint8_t *digest, size_t digest_size, const uint8_t *signature,
                  size_t size) {
    bool sha1 = digest_size == SHA1_DIGEST_SIZE;
    gnutls_pk_algorithm_t kind = (gnutls_pk_algorithm_t) gnutls_pubkey_get_pk_algorithm(key, NULL);
    gnutls_datum_t hash = {(uint8_t *) digest, (unsigned) digest_size}, data = {(uint8_t *) signature, (unsigned) size};

    if (kind == GNUTLS_PK_EDDSA_ED25519)
        return size > 0 && gnutls_pubkey_verify_data2(key, GNUTLS_SIGN_EDDSA_ED25519, 0, &hash, &data) >= 0;
    return size > 0 &&
           gnutls_pubkey_verify_hash2(key, gnutls_pk_to_sign(kind, sha1 ? GNUTLS_DIG_SHA1 : GNUTLS_DIG_SHA256),
                                      sha1 ? GNUTLS_VERIFY_ALLOW_BROKEN : 0, &hash, &data) >= 0;
}

static int import_certificate(TrustedKey *t, const gnutls_datum_t *data, gnutls_x509_crt_fmt_t format) {
    gnutls_x509_crt_t certificate;
    int r = gnutls_x509_crt_init(&certificate);

    if (r < 0)
        return r;
    r = gnutls_x509_crt_import(certificate, data, format);
    if (r >= 0) {
        int algorithm = gnutls_x509_crt_get_signature_algorithm(certificate);
        t->sha1 = algorithm == GNUTLS_SIGN_RSA_SHA1 || algorithm == GNUTLS_SIGN_RSA_MD5;
        r = gnutls_pubkey_import_x509(t->key, certificate, 0);
    }
    gnutls_x509_crt_deinit(certificate);
    return r;
}

/* PKCS#1's RSAPublicKey, which GnuTLS does not read. */
static int import_pkcs1(gnutls_pubkey_t key, const gnutls_datum_t *data, gnutls_x509_crt_fmt_t format) {
    gnutls_datum_t decoded = {0}, numbers, modulus, exponent;
    int r = GNUTLS_E_ASN1_DER_ERROR;

    if (format == GNUTLS_X509_FMT_PEM && gnutls_pem_base64_decode2("RSA PUBLIC KEY", data, &decoded) < 0)
        return r;

    gnutls_datum_t rest = decoded.data ? decoded : *data;
    if (der_take(&rest, DER_SEQUENCE, &numbers) && der_take(&numbers, DER_INTEGER, &modulus) &&
        der_take(&numbers, DER_INTEGER, &exponent) && numbers.size == 0)
        r = gnutls_pubkey_import_rsa_raw(key, &modulus, &exponent);
    gnutls_free(decoded.data);
    return r;
}

static int add_one(Keyring *k, const void *data, size_t size, gnutls_x509_crt_fmt_t format, Error *error) {
    gnutls_datum_t datum = {(uint8_t *) data, (unsigned) size};
    TrustedKey t = {0};

    if (gnutls_pubkey_init(&t.key) < 0)
        return error_set(error, ERROR_KEYS, "GnuTLS cannot be set up");
    if (import_certificate(&t, &datum, format) < 0 && import_pkcs1(t.key, &datum, format) < 0 &&
        gnutls_pubkey_import(t.key, &datum, format) < 0)
        key_form_explain(data, size, KEY_PUBLIC, ERROR_KEYS, error);
    else if (key_check_usable(t.key, error) == 0) {
        t.fingerprint = key_fingerprint(t.key);
        *APPEND(k->keys, k->n_keys) = t;
        return 0;
    }
    gnutls_pubkey_deinit(t.key);
    return -1;
}

typedef struct Loader {
    Keyring *keyring;
    Error *skipped;
    size_t n_skipped;
} Loader;

static void skip(Loader *l, const char *place, Error *error) {
    error->code = ERROR_KEYS;
    error_prefix(error, "%s", place);
    *APPEND(l->skipped, l->n_skipped) = *error;
}

static void add_keys(Loader *l, const char *place, const Buffer *file) {
    static const char marker[] = "-----BEGIN ";
    _cleanup_free_ char *text = NULL;
    unsigned number = 1;
    Error error;

    if (text_decode(file->data, file->size, &text, &error) < 0 || !strstr(text, marker)) {
        if (add_one(l->keyring, buffer_string(file), file->size, GNUTLS_X509_FMT_DER, &error) < 0)
            skip(l, place, &error);
        return;
    }
    for (const char *block = strstr(text, marker), *next; block; block = next, number++) {
        next = strstr(block + 1, marker);

        _cleanup_free_ char *pem = xstrndup(block, next ? (size_t) (next - block) : strlen(block));
        if (add_one(l->keyring, pem, strlen(pem), GNUTLS_X509_FMT_PEM, &error) == 0)
            continue;
        if (next || number > 1)
            error_prefix(&error, "PEM block %u", number);
        skip(l, place, &error);
    }
}

static int add_zip(Loader *l, const char *path, const Buffer *zip, Error *error) {
    ZipDirectory directory;
    ZipEntry entry;
    int r;

    if (zip_find_directory(zip->data, zip->size, zip->size, &directory, error) < 0)
        return -1;
    for (size_t at = 0; (r = zip_next_entry(zip->data + directory.offset, &directory, &at, &entry, error)) > 0;) {
        _cleanup_free_ char *place = xasprintf("%s: %.*s", path, (int) entry.name_size, entry.name);
        _cleanup_(buffer_done) Buffer file = {0};
        uint64_t offset;

        if (entry.name_size == 0 || entry.name[entry.name_size - 1] == '/')
            continue;
        if (entry.name_size < 4 || memcmp(entry.name + entry.name_size - 4, ".pem", 4) != 0)
            error_advise(error, ERROR_KEYS, "rename it if it is a key", "its name does not end in .pem");
        else if (zip_locate_data(&entry, &directory, zip->data + entry.header_offset, &offset, error) == 0 &&
                 zip_unpack(&entry, zip->data + offset, KEY_FILE_MAX, &file, error) == 0) {
            add_keys(l, place, &file);
            continue;
        }
        skip(l, place, error);
    }
    return r;
}

static void add_file(Loader *l, const char *path) {
    _cleanup_(buffer_done) Buffer file = {0};
    Error error;

    if (read_file(path, KEY_FILE_MAX, &file, &error) < 0)
        skip(l, "trusted keys", &error);
    else if (!zip_has_magic(file.data, file.size))
        add_keys(l, path, &file);
    else if (add_zip(l, path, &file, &error) < 0)
        skip(l, path, &error);
}

bool keyring_is_present(const char *path) {
    _cleanup_(strv_freep) char **names = NULL;
    Error error;

    return list_directory(path, &names, &error) == 0 ? strv_length(names) > 0 : error.errnum != ENOENT;
}

int keyring_load(Keyring *k, const char *path, Error *error) {
    _cleanup_(strv_freep) char **names = NULL;
    size_t n_before = k->n_keys;
    Loader l = {.keyring = k};
    struct stat st;

    if (stat(path, &st) < 0 || !S_ISDIR(st.st_mode))
        add_file(&l, path);
    else if (list_directory(path, &names, error) < 0)
        return error_wrap(error, ERROR_KEYS, "trusted keys");

    for (size_t i = 0; names && names[i]; i++) {
        _cleanup_free_ char *file = xasprintf("%s/%s", path, names[i]);
        if (stat(file, &st) == 0 && S_ISREG(st.st_mode))
            add_file(&l, file);
    }

    /* The caller may not see the log, so with no key at all one of the causes is the error. */
    bool found = k->n_keys > n_before;
    if (!found && l.n_skipped == 0)
        error_set(error, ERROR_KEYS, "%s holds no trusted key", path);
    else if (!found) {
        *error = l.skipped[--l.n_skipped];
        if (names)
            error_prefix(error, "%s holds no trusted key", path);
    }
    for (const Error *e = l.skipped; e && e < l.skipped + l.n_skipped; e++)
        log_warning("Skipping %s%s%s.", e->message, e->advice ? "; " : "", strempty(e->advice));
    k->n_skipped += l.n_skipped;
    free(l.skipped);
    return found ? 0 : -1;
}

void keyring_done(Keyring *k) {
    for (size_t i = 0; i < k->n_keys; i++)
        gnutls_pubkey_deinit(k->keys[i].key);
    free(k->keys);
    *k = (Keyring){0};
}

char *keyring_describe(const Keyring *k) {
    Buffer text = {0};

    for (size_t i = 0; i < k->n_keys; i++)
        if (!strstr(buffer_string(&text), k->keys[i].fingerprint.s))
            buffer_printf(&text, "%s%s", text.size > 0 ? ", " : "", k->keys[i].fingerprint.s);
    return buffer_take(&text);
}
