#include "fetch/credentials.h"

#include <gnutls/crypto.h>
#include <gnutls/pkcs11.h>

#include "base/fileio.h"
#include "base/text.h"
#include "build-config.h"
#include "fetch/tls.h"

#define FILE_SIZE_MAX (16 * MIB)
/* What TLS signed before version 1.2. */
#define MD5_SHA1_SIZE 36
#define ADVICE "mend it in [Network]"
#define PEM_BEGIN "-----BEGIN "
#define PEM_END "-----END "
/* One for each address of each redirect, and a few signatures for each handshake. */
#define QUESTIONS_PER_TRY 500

static void buffer_wipe(Buffer *b) {
    if (b->data)
        explicit_bzero(b->data, b->size);
    buffer_done(b);
}

static int read_setting(const char *path, Buffer *out, Error *error) {
    if (read_file(path, FILE_SIZE_MAX, out, error) == 0)
        return 0;
    error->advice = ADVICE;
    return -1;
}

/* Not the URI, which may hold the PIN. */
static int fail_to_load(const char *setting, int result, Error *error) {
    return error_advise(error, ERROR_GENERIC, ADVICE, "cannot load %s (%s)", setting, gnutls_strerror(result));
}

static void append_pem(Buffer *out, gnutls_datum_t *pem) {
    buffer_append(out, pem->data, pem->size);
    gnutls_free(pem->data);
}

static const char *find(const char *from, const char *end, const char *mark) {
    const char *found = memmem(from, (size_t) (end - from), mark, strlen(mark));

    return found ? found : end;
}

/* Only those blocks, since the file may hold a key too. Like GnuTLS, this goes by the marks and knows no lines. */
static int read_certificates(const char *path, Buffer *out, Error *error) {
    _cleanup_(buffer_wipe) Buffer text = {0};

    if (read_setting(path, &text, error) < 0)
        return -1;
    if (text.size == 0)
        return 0;

    const char *end = (char *) text.data + text.size;
    for (const char *block = find((char *) text.data, end, PEM_BEGIN), *next; block < end; block = next) {
        const char *label = block + strlen(PEM_BEGIN);

        next = find(label, end, PEM_BEGIN);

        const char *stop = find(label, next, PEM_END), *body = find(label, stop, "-----");
        if (stop < next && (find(label, body, "CERTIFICATE") < body || find(label, body, "CRL") < body)) {
            buffer_append(out, block, (size_t) (stop - block));
            buffer_printf(out, PEM_END "%.*s-----\n", (int) (body - label), label);
        }
    }
    return 0;
}

#if HAVE_GNUTLS_PKCS11
static int read_token_authorities(const char *name, Buffer *out, Error *error) {
    gnutls_pkcs11_obj_t *objects = NULL;
    gnutls_datum_t pem;
    unsigned n = 0;

    int r = gnutls_pkcs11_obj_list_import_url4(&objects, &n, name,
                                               GNUTLS_PKCS11_OBJ_FLAG_CRT | GNUTLS_PKCS11_OBJ_FLAG_MARK_TRUSTED);
    for (unsigned i = 0; i < n; i++) {
        if (gnutls_pkcs11_obj_export3(objects[i], GNUTLS_X509_FMT_PEM, &pem) == 0)
            append_pem(out, &pem);
        gnutls_pkcs11_obj_deinit(objects[i]);
    }
    gnutls_free(objects);
    return r < 0 || n == 0 ? fail_to_load("CABundle=", r < 0 ? r : GNUTLS_E_NO_CERTIFICATE_FOUND, error) : 0;
}
#else
static int read_token_authorities(_unused_ const char *name, _unused_ Buffer *out, Error *error) {
    return error_advise(error, ERROR_GENERIC, ADVICE, "cannot load CABundle= (this GnuTLS was built without p11-kit)");
}
#endif

static int read_authorities(const Config *config, Buffer *out, Error *error) {
    const char *name = config->network.ca_bundle;

    if (tls_is_token(name))
        return read_token_authorities(name, out, error);
    return tls_check_authorities(config, error) < 0 ? -1 : read_certificates(name, out, error);
}

static int read_chain(const char *name, Buffer *out, Error *error) {
    gnutls_x509_crt_t *chain = NULL;
    gnutls_datum_t pem;
    unsigned n = 0;

    if (!tls_is_token(name))
        return read_certificates(name, out, error);

    int r = gnutls_x509_crt_list_import_url(&chain, &n, name, NULL, NULL, 0);
    if (r < 0)
        return fail_to_load("ClientCertificate=", r, error);
    for (unsigned i = 0; i < n; i++) {
        if (gnutls_x509_crt_export2(chain[i], GNUTLS_X509_FMT_PEM, &pem) == 0)
            append_pem(out, &pem);
        gnutls_x509_crt_deinit(chain[i]);
    }
    gnutls_free(chain);
    return 0;
}

static bool is_same_file(const char *a, const char *b) {
    struct stat first, second;

    return b && stat(a, &first) == 0 && stat(b, &second) == 0 && first.st_dev == second.st_dev &&
           first.st_ino == second.st_ino;
}

/* Without GnuTLS, the child cannot have us sign. */
static int copy_key(const Config *config, const char *name, Buffer *out, Error *error) {
    if (tls_is_token(name) || is_same_file(name, config->decryption_key))
        return error_advise(error, ERROR_GENERIC, "link with curl's GnuTLS flavour, or set User=root in [Network]",
                            "with this curl the network child needs a copy of the client key, which is %s",
                            tls_is_token(name) ? "in a token" : "also DecryptionKey=");
    return read_setting(name, out, error);
}

static int load_key(Credentials *c, const char *name, Error *error) {
    _cleanup_(buffer_wipe) Buffer text = {0};

    if (!tls_is_token(name) && read_setting(name, &text, error) < 0)
        return -1;

    int r = gnutls_privkey_init(&c->key);
    if (r == 0)
        r = tls_is_token(name)
                ? gnutls_privkey_import_url(c->key, name, 0)
                : gnutls_privkey_import_x509_raw(c->key, &(gnutls_datum_t){text.data, (unsigned) text.size},
                                                 GNUTLS_X509_FMT_PEM, NULL, 0);
    if (r < 0)
        credentials_done(c);
    return r < 0 ? fail_to_load("the key of ClientCertificate=", r, error) : 0;
}

/* The answer is whole even after a failure, with nothing for what was not read. */
static int put_all(Credentials *c, Buffer *answer, Error *error) {
    _cleanup_(buffer_wipe) Buffer authorities = {0}, chain = {0}, key = {0};
    const char *certificate = c->for_peer ? NULL : c->config->network.client_certificate;
    const char *key_name = c->config->network.client_key ? c->config->network.client_key : certificate;
    unsigned bits = 0;

    credentials_done(c);
    int r = c->config->network.ca_bundle ? read_authorities(c->config, &authorities, error) : 0;
    if (r == 0 && certificate)
        r = read_chain(certificate, &chain, error);
    if (r == 0 && certificate)
        r = tls_uses_gnutls() ? load_key(c, key_name, error) : copy_key(c->config, key_name, &key, error);

    put_bytes(answer, authorities.data, authorities.size);
    put_bytes(answer, chain.data, chain.size);
    put_bytes(answer, key.data, key.size);
    put_number(answer, c->key ? (uint64_t) MAX(gnutls_privkey_get_pk_algorithm(c->key, &bits), 0) : 0);
    put_number(answer, bits);
    return r;
}

/* Only a digest of the algorithm's size: with room for more, an RSA key could be made to decrypt. */
static int sign(gnutls_privkey_t key, gnutls_sign_algorithm_t algorithm, const gnutls_datum_t *input,
                gnutls_datum_t *ret) {
    gnutls_pk_algorithm_t kind = (gnutls_pk_algorithm_t) gnutls_privkey_get_pk_algorithm(key, NULL);

    if (!gnutls_sign_supports_pk_algorithm(algorithm, kind) || input->size == 0)
        return -1;
    if (algorithm == GNUTLS_SIGN_RSA_RAW)
        return input->size == MD5_SHA1_SIZE
                   ? gnutls_privkey_sign_hash(key, GNUTLS_DIG_MD5_SHA1, GNUTLS_PRIVKEY_SIGN_FLAG_TLS1_RSA, input, ret)
                   : -1;
    /* EdDSA takes the text itself. */
    if (kind != GNUTLS_PK_RSA && kind != GNUTLS_PK_RSA_PSS && kind != GNUTLS_PK_ECDSA)
        return gnutls_privkey_sign_data2(key, algorithm, 0, input, ret);
    return input->size == gnutls_hash_get_len(gnutls_sign_get_hash_algorithm(algorithm))
               ? gnutls_privkey_sign_hash2(key, algorithm, 0, input, ret)
               : -1;
}

static bool put_signature(const Credentials *c, Message *m, Buffer *answer) {
    gnutls_sign_algorithm_t algorithm = (gnutls_sign_algorithm_t) take_number(m, UINT8_MAX);
    gnutls_datum_t signature = {0};
    size_t size;
    const uint8_t *data = take_bytes(m, MESSAGE_SIZE_MAX, &size);

    if (!message_end(m) || !c->key)
        return false;
    if (sign(c->key, algorithm, &(gnutls_datum_t){(uint8_t *) data, (unsigned) size}, &signature) < 0)
        signature = (gnutls_datum_t){0};
    put_bytes(answer, signature.data, signature.size);
    gnutls_free(signature.data);
    return true;
}

bool credentials_answer(Credentials *c, NetChild *child, Message *m) {
    _cleanup_(buffer_wipe) Buffer answer = {0};
    Error error;

    if (c->n_questions++ / QUESTIONS_PER_TRY > c->retries)
        return false;
    if (m->type == MESSAGE_ASK_CREDENTIALS && message_end(m)) {
        if (put_all(c, &answer, &error) < 0 && c->needed) {
            error.code = ERROR_TRANSFER;
            error.errnum = 0;
            netchild_fail(child, &error);
        }
    } else if (m->type != MESSAGE_ASK_SIGNATURE || !put_signature(c, m, &answer))
        return false;
    netchild_send(child, MESSAGE_ANSWER, &answer);
    return true;
}

void credentials_done(Credentials *c) {
    if (c->key)
        gnutls_privkey_deinit(TAKE_PTR(c->key));
}

int credentials_check(const Config *config, Error *error) {
    _cleanup_(credentials_done) Credentials c = {.config = config};
    _cleanup_(buffer_wipe) Buffer answer = {0};

    return put_all(&c, &answer, error);
}
