/* "update-payload sign": replaces a payload's signatures, at once or in two offline steps. */
#include "base/fileio.h"
#include "base/log.h"
#include "generate/payload-file.h"
#include "programs/payload/commands.h"

static const char help[] =
    "Usage: update-payload sign PAYLOAD --key FILE|URI... -o OUTPUT\n"
    "       update-payload sign PAYLOAD --public-key FILE... --hashes FOLDER\n"
    "       update-payload sign PAYLOAD (--public-key FILE --metadata-signature FILE --payload-signature FILE)...\n"
    "                           -o OUTPUT\n"
    "Replaces a payload's signatures with one for each key.\n"
    "\n"
    "  --key FILE|URI             a private key or PKCS#11 object\n"
    "  --public-key FILE          the public half of a key that is kept offline\n"
    "  --certificate CHAIN.pem    the certificate of the --key or --public-key before it, then its issuers\n"
    "  --hashes FOLDER            write metadata.hash and payload.hash, for the offline keys to sign\n"
    "  --metadata-signature FILE  what the last --public-key made of metadata.hash\n"
    "  --payload-signature FILE   and of payload.hash\n"
    "  -o, --output FILE          where to write; may be PAYLOAD itself\n"
    "  --zip                      write an OTA zip, as is done when PAYLOAD is one\n";

typedef struct Arguments {
    const char *payload, *output, *hashes;
    KeyArguments keys;
    bool zip;
} Arguments;

static void set_signature(Arguments *a, SignedPart part) {
    KeyArgument *key = a->keys.n > 0 ? &a->keys.items[a->keys.n - 1] : NULL;

    if (!key || !key->offline || key->signatures[part])
        usage_error("each signature must follow its --public-key");
    key->signatures[part] = optarg;
}

static void parse_arguments(Arguments *a, int argc, char **argv) {
    enum {
        OPTION_KEY = OPTION_FIRST,
        OPTION_PUBLIC_KEY,
        OPTION_CERTIFICATE,
        OPTION_HASHES,
        OPTION_METADATA_SIGNATURE,
        OPTION_PAYLOAD_SIGNATURE,
        OPTION_ZIP,
    };
    static const struct option options[] = {
        {"key", required_argument, NULL, OPTION_KEY},
        {"public-key", required_argument, NULL, OPTION_PUBLIC_KEY},
        {"certificate", required_argument, NULL, OPTION_CERTIFICATE},
        {"hashes", required_argument, NULL, OPTION_HASHES},
        {"metadata-signature", required_argument, NULL, OPTION_METADATA_SIGNATURE},
        {"payload-signature", required_argument, NULL, OPTION_PAYLOAD_SIGNATURE},
        {"output", required_argument, NULL, 'o'},
        {"zip", no_argument, NULL, OPTION_ZIP},
        OPTIONS_END,
    };
    static const int lists[] = {
        OPTION_KEY, OPTION_PUBLIC_KEY, OPTION_CERTIFICATE, OPTION_METADATA_SIGNATURE, OPTION_PAYLOAD_SIGNATURE, 0};

    for (int option; (option = options_next(argc, argv, "ho:", options, lists)) >= 0;)
        if (option == OPTION_KEY || option == OPTION_PUBLIC_KEY)
            *APPEND(a->keys.items, a->keys.n) = (KeyArgument){.name = optarg, .offline = option == OPTION_PUBLIC_KEY};
        else if (option == OPTION_METADATA_SIGNATURE || option == OPTION_PAYLOAD_SIGNATURE)
            set_signature(a, option == OPTION_METADATA_SIGNATURE ? SIGNED_METADATA : SIGNED_PAYLOAD);
        else if (option == OPTION_CERTIFICATE)
            key_arguments_set_chain(&a->keys, optarg);
        else if (option == OPTION_HASHES)
            a->hashes = optarg;
        else if (option == 'o')
            a->output = optarg;
        else if (option == OPTION_ZIP)
            a->zip = true;
        else
            options_exit(option, help);
    a->payload = payload_argument(argc, argv);
    if (a->keys.n == 0)
        usage_error("sign needs --key or --public-key");
    if (isempty(a->output) == isempty(a->hashes))
        usage_error("sign needs either -o OUTPUT or --hashes FOLDER");
    for (const KeyArgument *key = a->keys.items; a->output && key < a->keys.items + a->keys.n; key++)
        if (key->offline && (!key->signatures[SIGNED_METADATA] || !key->signatures[SIGNED_PAYLOAD]))
            usage_error("%s needs --metadata-signature and --payload-signature", key->name);
}

static int write_hashes(const Draft *draft, const Signers *signers, const char *folder, Error *error) {
    static const char *const names[] = {[SIGNED_METADATA] = "metadata", [SIGNED_PAYLOAD] = "payload"};
    Digest digests[N_SIGNED_PARTS];

    if (draft_hashes(draft, signers, digests, error) < 0 || make_directories(folder, 0777, error) < 0)
        return -1;
    for (size_t i = 0; i < N_SIGNED_PARTS; i++) {
        _cleanup_free_ char *path = xasprintf("%s/%s.hash", folder, names[i]);
        if (output_whole_file(path, digests[i].bytes, sizeof(digests[i].bytes), error) < 0)
            return -1;
    }
    return 0;
}

static int sign(const Arguments *a, Error *error) {
    _cleanup_(payload_file_freep) PayloadFile *f = NULL;
    _cleanup_(signers_done) Signers signers = {0};

    if (payload_file_open(a->payload, NULL, NULL, &f, error) < 0 || payload_file_verify(f, NULL, NULL, error) < 0)
        return -1;
    if (f->probe.in_zip && a->output && device_paths_overlap(a->payload, a->output))
        return error_advise(error, ERROR_GENERIC, "name another output", "the other files in %s would be lost",
                            a->payload);
    if (key_arguments_load(&a->keys, &signers, error) < 0)
        return -1;

    Draft draft = payload_file_draft(f);
    if (isempty(a->output))
        return write_hashes(&draft, &signers, a->hashes, error);
    return draft_write(&draft, &signers, a->output, a->zip || f->probe.in_zip, error);
}

int command_sign(int argc, char **argv) {
    Arguments a = {0};
    Error error;

    parse_arguments(&a, argc, argv);
    int r = sign(&a, &error);
    free(a.keys.items);
    return r < 0 ? log_failure(&error) : EXIT_SUCCESS;
}
