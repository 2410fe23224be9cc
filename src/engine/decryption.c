#include "engine/decryption.h"

#include <pthread.h>
#include <sys/stat.h>

#include "payload/envelope.h"
#include "payload/kem.h"
#include "payload/keyring.h"
#include "payload/token.h"

/* A token locks after a few wrong PINs, and a device that polls would use them up. */
static pthread_mutex_t refused_lock = PTHREAD_MUTEX_INITIALIZER;
static Digest refused_login;

/* Changes with the URI and with its PIN file. False for a pipe or the like, which may give another PIN each time. */
static bool identify_login(const char *uri, Digest *ret) {
    _cleanup_free_ char *source = token_pin_source(uri);
    struct stat st = {0};

    if (source && (stat(source, &st) < 0 || !S_ISREG(st.st_mode)))
        return false;

    _cleanup_free_ char *text =
        xasprintf("%ju %jd.%ld %s", (uintmax_t) st.st_ino, (intmax_t) st.st_ctim.tv_sec, st.st_ctim.tv_nsec, uri);
    *ret = sha256_of(text, strlen(text));
    return true;
}

static bool was_refused(const Digest *login) {
    pthread_mutex_lock(&refused_lock);
    bool same = digest_equal(login, &refused_login);
    pthread_mutex_unlock(&refused_lock);
    return same;
}

static void remember_refusal(const Digest *login) {
    pthread_mutex_lock(&refused_lock);
    refused_login = *login;
    pthread_mutex_unlock(&refused_lock);
}

static int load_key(const Config *config, PrivateKey *key, Error *error) {
    static const Passphrases none = {
        .advice = "store a key file without a passphrase, or give a token's right PIN by pin-source= in the URI"};
    Digest login;
    bool known = identify_login(config->decryption_key, &login);

    if (known && was_refused(&login))
        return error_advise(error, ERROR_KEYS, "give the right PIN, or restart the daemon to try this one",
                            "the token has refused the decryption key's PIN, which is not tried again");
    if (private_key_load(key, config->decryption_key, &none, error) == 0 && kem_check_key(key->public_key, error) == 0)
        return 0;
    if (known && key->pin_failed)
        remember_refusal(&login);
    if (!error->advice)
        error->advice = "mend DecryptionKey=";
    return error_wrap(error, ERROR_KEYS, "decryption key %s", key->name);
}

int decryption_unlock(const Config *config, Manifest *m, Error *error) {
    _cleanup_(private_key_done) PrivateKey key = {0};

    if (!manifest_is_locked(m))
        return 0;
    if (!config->decryption_key) {
        _cleanup_free_ char *recipients = envelope_describe(&m->envelope);

        return error_advise(error, ERROR_INCOMPATIBLE, "set DecryptionKey=, or use a payload that is not encrypted",
                            "the payload is encrypted to %s, and this device has no decryption key", recipients);
    }
    return load_key(config, &key, error) < 0 ? -1 : manifest_unlock(m, &key, error);
}

int decryption_test(const Config *config, Label *ret_fingerprint, Error *error) {
    _cleanup_(private_key_done) PrivateKey key = {0};
    _cleanup_(buffer_done) Buffer envelope = {0};
    Secret probe = {0};

    envelope_begin(&envelope, &probe);
    if (load_key(config, &key, error) < 0 || envelope_add(&envelope, &probe, key.public_key, error) < 0)
        return -1;
    if (envelope_open(&envelope, &key, &probe, error) < 0)
        return error->code != ERROR_MANIFEST
                   ? -1
                   : error_advise(error, ERROR_KEYS, "store the right public key with it",
                                  "decryption key %s: its two halves do not belong together", key.name);
    *ret_fingerprint = key_fingerprint(key.public_key);
    return 0;
}
