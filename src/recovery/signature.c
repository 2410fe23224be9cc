#include "recovery/signature.h"

#include <errno.h>
#include <gnutls/pkcs7.h>

#include "base/fileio.h"
#include "base/log.h"
#include "base/sha256.h"
#include "payload/zip.h"
#include "recovery/sha1.h"

#define FOOTER_SIZE 6
#define END_RECORD_SIZE 22
#define END_RECORD_MAGIC "PK\5\6"
#define CHUNK_SIZE ((size_t) 256 * 1024)
#define SIGN_ADVICE "copy it again, or sign it with 'signapk -w'"

static int fail_malformed(const char *why, Error *error) {
    return error_advise(error, ERROR_PAYLOAD_SIGNATURE, SIGN_ADVICE, "the package's signature is malformed: %s", why);
}

DEFINE_CLEANUP(gnutls_pkcs7_t, gnutls_pkcs7_deinit);

/* Only the first signer's signature counts. The certificates that come with it prove nothing. */
static int parse_pkcs7(const uint8_t *der, size_t size, Buffer *out, Error *error) {
    _cleanup_(gnutls_pkcs7_deinitp) gnutls_pkcs7_t pkcs7 = NULL;
    gnutls_pkcs7_signature_info_st signer;

    if (gnutls_pkcs7_init(&pkcs7) < 0 ||
        gnutls_pkcs7_import(pkcs7, &(gnutls_datum_t){(uint8_t *) der, (unsigned) size}, GNUTLS_X509_FMT_DER) < 0)
        return fail_malformed("it is not PKCS#7 signed data", error);
    if (gnutls_pkcs7_get_signature_info(pkcs7, 0, &signer) < 0)
        return fail_malformed("it has no signer of a known kind", error);

    bool has_attributes = signer.signed_attrs;
    buffer_append(out, signer.sig.data, signer.sig.size);
    gnutls_pkcs7_signature_info_deinit(&signer);
    return has_attributes ? fail_malformed("it has signed attributes", error) : 0;
}

int package_signature_parse(const uint8_t *tail, size_t tail_size, uint64_t file_size, PackageSignature *ret,
                            Error *error) {
    const uint8_t *end = tail + tail_size;

    if (tail_size < END_RECORD_SIZE + FOOTER_SIZE || read_le(end - 4, 2) != 0xffff)
        return error_advise(error, ERROR_PAYLOAD_UNSIGNED, SIGN_ADVICE,
                            "the package has no whole-file signature, or is cut short");

    size_t start = (size_t) read_le(end - FOOTER_SIZE, 2), comment_size = (size_t) read_le(end - 2, 2);
    if (start <= FOOTER_SIZE || start > comment_size || comment_size > tail_size - END_RECORD_SIZE)
        return fail_malformed("its footer points outside the zip's comment", error);

    const uint8_t *record = end - comment_size - END_RECORD_SIZE;
    if (memcmp(record, END_RECORD_MAGIC, 4) != 0 || read_le(record + 20, 2) != comment_size)
        return fail_malformed("its footer disagrees with the zip's end record", error);
    /* The comment is not signed, and a zip reader would follow an end record inside it. */
    if (memmem(record + 1, (size_t) (end - record - 1), END_RECORD_MAGIC, 4))
        return fail_malformed("the zip's comment holds a second end record", error);

    ret->signed_size = file_size - comment_size - 2;
    return parse_pkcs7(end - start, start - FOOTER_SIZE, &ret->value, error);
}

int package_file_read(int fd, void *data, size_t size, uint64_t offset, Error *error) {
    ssize_t n = pread_full(fd, data, size, offset);

    return n == (ssize_t) size ? 0
                               : error_errno(error, ERROR_GENERIC, n < 0 ? errno : ENODATA, "cannot read the package");
}

int package_signature_read(int fd, uint64_t file_size, PackageSignature *ret, Error *error) {
    size_t size = (size_t) MIN(file_size, ZIP_TAIL_SIZE);
    _cleanup_free_ uint8_t *tail = xmalloc(size);

    if (package_file_read(fd, tail, size, file_size - size, error) < 0)
        return -1;
    return package_signature_parse(tail, size, file_size, ret, error);
}

void package_signature_done(PackageSignature *s) {
    buffer_done(&s->value);
}

/* sha1 may be NULL. */
static int hash_file(int fd, uint64_t size, Sha256 *sha256, struct sha1_ctx *sha1, Error *error) {
    _cleanup_free_ uint8_t *chunk = xmalloc(CHUNK_SIZE);

    for (uint64_t done = 0; done < size; done += CHUNK_SIZE) {
        size_t n = (size_t) MIN(size - done, CHUNK_SIZE);

        if (package_file_read(fd, chunk, n, done, error) < 0)
            return -1;
        sha256_update(sha256, n, chunk);
        if (sha1)
            sha1_update(sha1, n, chunk);
    }
    return 0;
}

int package_signature_verify(const PackageSignature *s, int fd, const Keyring *keys, Error *error) {
    struct sha1_ctx sha1;
    bool wants_sha1 = false;
    Sha256 sha256;

    for (size_t i = 0; i < keys->n_keys; i++)
        wants_sha1 |= keys->keys[i].sha1;
    sha1_init(&sha1);
    sha256_init(&sha256);
    if (hash_file(fd, s->signed_size, &sha256, wants_sha1 ? &sha1 : NULL, error) < 0)
        return -1;

    Digest strong = sha256_result(&sha256);
    Sha1 weak = sha1_finish(&sha1);
    for (const TrustedKey *t = keys->keys; t < keys->keys + keys->n_keys; t++)
        if (key_verifies(t->key, strong.bytes, sizeof(strong.bytes), s->value.data, s->value.size) ||
            (t->sha1 && key_verifies(t->key, weak.bytes, sizeof(weak.bytes), s->value.data, s->value.size))) {
            log_info("The package is signed with key %s.", t->fingerprint.s);
            return 0;
        }

    _cleanup_free_ char *trusted = keyring_describe(keys);
    return error_advise(error, ERROR_PAYLOAD_SIGNATURE, "use an unaltered package signed with a trusted key",
                        "the package's signature matches no trusted key (%s)", trusted);
}
