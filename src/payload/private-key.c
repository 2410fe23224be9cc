#include "payload/private-key.h"

#include "base/fileio.h"
#include "base/log.h"
#include "payload/key-forms.h"

#define KEY_FILE_MAX MIB

static int import_uri(PrivateKey *k, const Passphrases *passphrases, Error *error) {
    int r = gnutls_privkey_import_url(k->private_key, k->uri, 0);

    k->pin_failed = r == GNUTLS_E_PKCS11_PIN_ERROR;
    if (r < 0)
        return error_advise(error, ERROR_GENERIC,
                            k->pin_failed ? passphrases->advice
                                          : "check the URI with 'p11tool --list-privkeys --login'",
                            "the token does not offer it (%s)", gnutls_strerror_name(r));
    return 0;
}

static int import_data(gnutls_privkey_t key, const Buffer *file, const char *passphrase) {
    gnutls_datum_t datum = {file->data, (unsigned) file->size};
    bool pem = memmem(file->data, file->size, "-----BEGIN ", 11);

    return gnutls_privkey_import_x509_raw(key, &datum, pem ? GNUTLS_X509_FMT_PEM : GNUTLS_X509_FMT_DER, passphrase, 0);
}

static void secret_done(Buffer *b) {
    if (b->data)
        explicit_bzero(b->data, b->size);
    buffer_done(b);
}

static size_t count_private_keys(const char *pem) {
    size_t marks = 0;

    for (; (pem = strstr(pem, "PRIVATE KEY-----")); pem++)
        marks++;
    return marks / 2;
}

static int import_file(gnutls_privkey_t key, const char *path, const Passphrases *passphrases, Error *error) {
    _cleanup_(secret_done) Buffer file = {0}, passphrase = {0};

    if (read_file(path, KEY_FILE_MAX, &file, error) < 0)
        return -1;

    if (count_private_keys(buffer_string(&file)) > 1)
        log_warning("%s holds several private keys, and only one of them is used; give each its own file.", path);

    int r = import_data(key, &file, NULL);
    if (r >= 0)
        return 0;
    if (r != GNUTLS_E_DECRYPTION_FAILED && !strstr(buffer_string(&file), "ENCRYPTED"))
        return key_form_explain(buffer_string(&file), file.size, KEY_PRIVATE, ERROR_GENERIC, error);
    if (!passphrases->read || !passphrases->read(path, (char *) buffer_extend(&passphrase, KIB), KIB) ||
        import_data(key, &file, buffer_string(&passphrase)) < 0)
        return error_advise(error, ERROR_GENERIC, passphrases->advice, "it cannot be decrypted");
    return 0;
}

int private_key_load(PrivateKey *k, const char *name, const Passphrases *passphrases, Error *error) {
    const char *pin = strstr(name, "pin-value");

    *k = (PrivateKey){.name = xstrndup(name, pin ? (size_t) (pin - name) : strlen(name))};
    if (startswith(name, "pkcs11:"))
        k->uri = xstrdup(name);
    if (gnutls_privkey_init(&k->private_key) < 0 || gnutls_pubkey_init(&k->public_key) < 0)
        return error_set(error, ERROR_GENERIC, "GnuTLS cannot be set up");
    if ((k->uri ? import_uri(k, passphrases, error) : import_file(k->private_key, name, passphrases, error)) < 0)
        return -1;

    int r = gnutls_pubkey_import_privkey(k->public_key, k->private_key, 0, 0);
    if (r < 0)
        return error_advise(error, ERROR_GENERIC,
                            k->uri ? "store its public key or certificate on the token, with the same label and ID"
                                   : NULL,
                            "its public half is not available (%s)", gnutls_strerror_name(r));
    return 0;
}

void private_key_done(PrivateKey *k) {
    gnutls_privkey_deinit(k->private_key);
    gnutls_pubkey_deinit(k->public_key);
    free(k->uri);
    free(k->name);
    *k = (PrivateKey){0};
}
