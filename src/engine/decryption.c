#include "engine/decryption.h"

#include "payload/envelope.h"
#include "payload/kem.h"
#include "payload/keyring.h"

static int load_key(const Config *config, PrivateKey *key, Error *error) {
    static const Passphrases none = {
        .advice = "store a key file without a passphrase, or give a token's right PIN by pin-source= in the URI"};

    if (private_key_load(key, config->decryption_key, &none, error) == 0 && kem_check_key(key->public_key, error) == 0)
        return 0;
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
