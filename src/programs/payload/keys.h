#pragma once

/* The options that name keys: those to sign with, those to trust, and those of encryption. */

#include "base/options.h"
#include "generate/signer.h"
#include "payload/manifest.h"
#include "payload/trust.h"

typedef struct KeyArgument {
    const char *name, *chain;
    bool offline;
    const char *signatures[N_SIGNED_PARTS];
} KeyArgument;

typedef struct KeyArguments {
    KeyArgument *items;
    size_t n;
} KeyArguments;

/* For the last key, or a usage error. */
void key_arguments_set_chain(KeyArguments *a, const char *path);
int key_arguments_load(const KeyArguments *a, Signers *signers, Error *error);

/* Clear of any command's own. */
enum {
    OPTION_TRUSTED_KEY = OPTION_FIRST + 100,
    OPTION_AUTHORITIES,
    OPTION_REVOCATIONS,
    OPTION_BUILD_TIME,
};

/* clang-format off */
#define TRUST_OPTIONS \
    {"key", required_argument, NULL, OPTION_TRUSTED_KEY}, \
    {"authorities", required_argument, NULL, OPTION_AUTHORITIES}, \
    {"revocations", required_argument, NULL, OPTION_REVOCATIONS}, \
    {"build-time", required_argument, NULL, OPTION_BUILD_TIME}
/* clang-format on */

typedef struct TrustArguments {
    char **keys;
    const char *authorities, *revocations;
    uint64_t build_time; /* 0 for now */
} TrustArguments;

/* False for any other option. */
bool parse_trust_option(TrustArguments *a, int option);
/* Whether signatures are to be checked. Exits with a usage error if the options do not go together. */
bool trust_arguments_given(const TrustArguments *a);
int trust_arguments_load(const TrustArguments *a, Trust *trust, Error *error);

int load_recipients(Keyring *k, char *const *paths, Error *error);
int load_decryption_key(PrivateKey *key, const char *name, Error *error);
/* Unlocks the manifest if it is encrypted, and then needs the name of a key. */
int unlock_manifest(Manifest *m, const char *key_name, Error *error);
