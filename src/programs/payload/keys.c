#include "programs/payload/keys.h"

#include "generate/encrypt.h"

void key_arguments_set_chain(KeyArguments *a, const char *path) {
    if (a->n == 0 || a->items[a->n - 1].chain)
        usage_error("each --certificate must follow its own key, and hold the whole chain");
    a->items[a->n - 1].chain = path;
}

int key_arguments_load(const KeyArguments *a, Signers *signers, Error *error) {
    for (size_t i = 0; i < a->n; i++) {
        const KeyArgument *key = &a->items[i];
        int r = key->offline ? signers_add_offline(signers, key->name, key->signatures[SIGNED_METADATA],
                                                   key->signatures[SIGNED_PAYLOAD], error)
                             : signers_add_key(signers, key->name, error);

        if (r < 0 || (key->chain && signers_add_chain(signers, key->chain, error) < 0))
            return -1;
    }
    return 0;
}

bool parse_trust_option(TrustArguments *a, int option) {
    if (option == OPTION_TRUSTED_KEY)
        strv_add(&a->keys, optarg);
    else if (option == OPTION_AUTHORITIES)
        a->authorities = optarg;
    else if (option == OPTION_REVOCATIONS)
        a->revocations = optarg;
    else if (option == OPTION_BUILD_TIME)
        a->build_time = option_number("--build-time", optarg);
    else
        return false;
    return true;
}

bool trust_arguments_given(const TrustArguments *a) {
    if (!a->authorities && (a->revocations || a->build_time > 0))
        usage_error("--revocations and --build-time need --authorities");
    return a->keys || a->authorities;
}

int trust_arguments_load(const TrustArguments *a, Trust *trust, Error *error) {
    for (size_t i = 0; a->keys && a->keys[i]; i++)
        if (keyring_load(&trust->keyring, a->keys[i], error) < 0)
            return -1;
    if (!a->authorities)
        return 0;
    if (authorities_load(&trust->authorities, a->authorities, a->revocations, error) < 0)
        return -1;
    trust_set_time(trust, a->build_time, false);
    return 0;
}

int load_recipients(Keyring *k, char *const *paths, Error *error) {
    for (size_t i = 0; paths && paths[i]; i++)
        if (recipients_load(k, paths[i], error) < 0)
            return -1;
    return 0;
}

int load_decryption_key(PrivateKey *key, const char *name, Error *error) {
    if (private_key_load(key, name, passphrases_from_user(), error) < 0)
        return error_prefix(error, "decryption key %s", key->name);
    return 0;
}

int unlock_manifest(Manifest *m, const char *key_name, Error *error) {
    _cleanup_(private_key_done) PrivateKey key = {0};

    if (!manifest_is_locked(m))
        return 0;
    if (!key_name) {
        _cleanup_free_ char *recipients = envelope_describe(&m->envelope);

        return error_advise(error, ERROR_INCOMPATIBLE, "pass a recipient's private key in --decryption-key",
                            "the payload is encrypted to %s", recipients);
    }
    return load_decryption_key(&key, key_name, error) < 0 ? -1 : manifest_unlock(m, &key, error);
}
