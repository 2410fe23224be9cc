#include "payload/key-forms.h"

#include <gnutls/x509.h>

#define NEW_KEY "make a key with 'openssl genpkey -algorithm EC -pkeyopt ec_paramgen_curve:P-256'"
#define FROM_PRIVATE "get that with 'openssl pkey -pubout -in FILE'"
#define FROM_SSH "convert it with 'ssh-keygen -e -m PKCS8 -f FILE'"
#define USE_PRIVATE "name the private key"

/* The first that matches counts. */
static const struct {
    const char *mark, *name;
    const char *advice[2]; /* for each KeyHalf that may be wanted; NULL if the form is right for it */
} forms[] = {
    {"BEGIN PGP ", "an OpenPGP key", {NEW_KEY, NEW_KEY}},
    {"PuTTY-User-Key-File",
     "a PuTTY key",
     {"export it for OpenSSH with puttygen, then " FROM_SSH, "convert it with 'puttygen FILE -O private-openssh'"}},
    {"BEGIN OPENSSH PRIVATE KEY",
     "an OpenSSH private key",
     {"if it is RSA or ECDSA, " FROM_SSH,
      "if it is RSA or ECDSA, convert a copy with 'ssh-keygen -p -m PKCS8 -f COPY'"}},
    {"ssh-ed25519", "an OpenSSH Ed25519 key, which ssh-keygen cannot convert", {NEW_KEY, NEW_KEY}},
    {"ssh-rsa ", "an OpenSSH public key", {FROM_SSH, USE_PRIVATE}},
    {"ecdsa-sha2-nistp", "an OpenSSH public key", {FROM_SSH, USE_PRIVATE}},
    {"BEGIN SSH2 PUBLIC KEY",
     "an SSH public key in the form of RFC 4716",
     {"import it with 'ssh-keygen -i -f FILE', then " FROM_SSH, USE_PRIVATE}},
    {"CERTIFICATE REQUEST-----",
     "a certificate request",
     {"get its key with 'openssl req -pubkey -noout -in FILE'", USE_PRIVATE}},
    {"BEGIN PKCS7", "a PKCS#7 bundle", {"unpack it with 'openssl pkcs7 -print_certs -in FILE'", USE_PRIVATE}},
    {"BEGIN TRUSTED CERTIFICATE",
     "a certificate with OpenSSL's trust settings",
     {"convert it with 'openssl x509 -in FILE'", USE_PRIVATE}},
    {"PRIVATE KEY-----", "a private key where the public one belongs", {FROM_PRIVATE, NULL}},
    {"PUBLIC KEY-----", "no private key, only a public one", {NULL, USE_PRIVATE}},
    {"CERTIFICATE-----", "no private key, only a certificate", {NULL, USE_PRIVATE}},
};

static bool is_der_private_key(const gnutls_datum_t *data) {
    gnutls_x509_privkey_t key;

    if (gnutls_x509_privkey_init(&key) < 0)
        return false;

    bool found = gnutls_x509_privkey_import(key, data, GNUTLS_X509_FMT_DER) >= 0;
    gnutls_x509_privkey_deinit(key);
    return found;
}

/* A SEQUENCE that starts with the version 3. */
static bool is_pkcs12(const uint8_t *data, size_t size) {
    return size > 7 && memcmp(data, "\x30\x82", 2) == 0 && memcmp(data + 4, "\2\1\3", 3) == 0;
}

int key_form_explain(const void *data, size_t size, KeyHalf wanted, ErrorCode code, Error *error) {
    for (size_t i = 0; i < ELEMENTSOF(forms); i++) {
        if (!memmem(data, size, forms[i].mark, strlen(forms[i].mark)))
            continue;
        if (forms[i].advice[wanted])
            return error_advise(error, code, forms[i].advice[wanted], "it holds %s", forms[i].name);
        return error_advise(error, code, "copy it again, or use " KEY_KINDS,
                            "its key is damaged, or of an unknown kind");
    }
    if (is_pkcs12(data, size))
        return error_advise(error, code, "unpack it with 'openssl pkcs12 -in FILE'", "it holds a PKCS#12 bundle");
    if (wanted == KEY_PRIVATE)
        return error_set(error, code, "it holds no private key");
    if (is_der_private_key(&(gnutls_datum_t){(uint8_t *) data, (unsigned) size}))
        return error_advise(error, code, FROM_PRIVATE, "it holds a private key where the public one belongs");
    return error_set(error, code, "it holds no public key or certificate");
}
